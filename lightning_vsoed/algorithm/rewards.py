"""One-point rewards and the critic's targets."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..networks.belief import Assessment, Belief
from ..problem.trajectories import Trajectories
from .settings import RewardSettings


def floored(log_q: Tensor, nugget: float) -> Tensor:
    return log_q.logaddexp(log_q.new_full((), math.log(nugget))) if nugget else log_q


def rewards_and_utility(
    belief: Belief, batch: Trajectories, assessment: Assessment, weights: dict[str, float], settings: RewardSettings
) -> tuple[Tensor, Tensor]:
    """Rewards ``[batch, horizon]``, and the utility ``[batch]`` as a score would report it."""
    priors = belief.log_priors(batch)
    gain = negative_entropy = batch.log_prior.new_zeros(())
    utility = -batch.costs.sum(1)
    for target, weight in weights.items():
        log_q = assessment.log_q[target]
        prior = belief.stand_in_prior(batch) if target == "prediction" else priors[target]
        gain = gain + weight * (floored(log_q, settings.nugget) - prior[:, None])
        negative_entropy = negative_entropy + weight * assessment.negative_entropy[target]
        utility = utility + weight * (log_q[:, -1] - priors[target])
    return information_rewards(gain, negative_entropy, belief.horizon, settings) - batch.costs, utility


def information_rewards(gain: Tensor, negative_entropy: Tensor, horizon: int, settings: RewardSettings) -> Tensor:
    """The reward of each experiment, ``[batch, horizon]``.

    ``gain [batch, stages]`` is the log posterior of the truth less its log prior. Before any
    experiment the gain is 0 by definition, so plain incremental rewards sum to the terminal one.
    """
    if settings.kind == "terminal":
        return F.pad(gain[:, -1:], (horizon - 1, 0))
    rewards = F.pad(gain[:, 1:], (1, 0)).diff(dim=1)
    if settings.smoothing:
        rewards = rewards.lerp(negative_entropy.diff(dim=1), settings.smoothing)
    return rewards if settings.clip is None else rewards.clamp(-settings.clip, settings.clip)


def critic_targets(rewards: Tensor, values: Tensor, discount: float, trace: float, eta: float) -> Tensor:
    """``eta`` times the bootstrapped return, plus ``1 - eta`` times the Monte Carlo one.

    ``rewards`` and ``values`` are ``[batch, horizon]``; ``values[:, k]`` is that of the state before
    experiment k. With ``trace`` 0, the bootstrapped return is ``reward + discount * next value``.
    """
    stages = torch.arange(rewards.shape[1], device=rewards.device)
    lag = (stages[:, None] - stages).float()

    def summed(terms: Tensor, factor: float) -> Tensor:
        return terms @ (factor ** lag.clamp(min=0)).tril()

    bootstrapped = summed(rewards + discount * (1 - trace) * F.pad(values[:, 1:], (0, 1)), discount * trace)
    return bootstrapped if eta == 1 else eta * bootstrapped + (1 - eta) * summed(rewards, discount)
