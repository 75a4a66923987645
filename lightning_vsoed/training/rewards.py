"""One-point rewards and the critic's targets."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .settings import RewardSettings


def information_rewards(gain: Tensor, sharpness: Tensor, horizon: int, settings: RewardSettings) -> Tensor:
    """What each experiment is paid, ``[batch, horizon]``.

    ``gain [batch, stages]`` is the log posterior of the truth less its log prior. Before any
    experiment the gain is 0 by definition, so plain incremental rewards sum to the terminal one.
    """
    if settings.kind == "terminal":
        return F.pad(gain[:, -1:], (horizon - 1, 0))
    rewards = F.pad(gain[:, 1:], (1, 0)).diff(dim=1)
    if settings.smoothing:
        rewards = rewards.lerp(sharpness.diff(dim=1), settings.smoothing)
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
