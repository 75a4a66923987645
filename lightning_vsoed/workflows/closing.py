"""The short comparison with which a run ends: against random designs, and a quickly found fixed design."""

import copy
import warnings
from dataclasses import replace

import torch

from ..advisors.policy import Policy
from ..algorithm.optimizer import GuardedAdam
from ..algorithm.settings import OptimizerSettings, as_settings
from ..errors import VsOEDWarning
from ..evaluation.comparison import Comparison
from ..evaluation.scorer import Scores
from ..evaluation.scoring import (
    Effort,
    resolve_effort,
    score_advisor,
    score_designer,
    uses_contrasts,
)
from ..networks.layers import has_bf16, set_bf16
from ..seeding import seeded
from ..simulation.simulator import Simulator
from ..training.data import default_batch_size
from .sequences import best_sequence, replay

BATCHES = 4  # in an iteration of a baseline
CHECKED_AFTER = 10.0  # seconds of training, below which the check would be too large a share of the time


def affordable(effort: Effort) -> Effort:
    """A weak baseline lets few contrasts be dropped, so a million of them get only 200 trajectories."""
    return effort.at_most(200_000_000 // effort.contrasts) if effort.contrasts else effort


def against_random(
    policy: Policy, simulator: Simulator, measure: str, trajectories: int, contrasts: int | None, seed: int
) -> Comparison:
    """What ``vsoed fit`` prints. The fixed design has a row only if it beats the policy."""
    effort = resolve_effort(simulator, policy, measure, None, contrasts, seed)
    count = trajectories if effort.contrasts else min(4 * trajectories, simulator.test_size or 4 * trajectories)
    effort = affordable(replace(effort, trajectories=count))
    return _compare(policy, simulator, effort, min(50, policy.provenance.iterations), seed)


def warn_if_behind(policy: Policy, simulator: Simulator) -> None:
    """Warn if random or fixed designs beat a finished policy. The effort follows the training's."""
    past = policy.provenance
    count = min(max(64, past.trajectories // 500), 400, simulator.test_size or 400)
    contrastive = uses_contrasts(simulator, policy.weights, "auto")
    effort = Effort(max(2, count), 2_000 if contrastive else None, brief=True)
    for shortfall in _compare(policy, simulator, effort, past.iterations // 50, past.seed).shortfalls():
        warnings.warn(shortfall, VsOEDWarning, stacklevel=3)


def _compare(policy: Policy, simulator: Simulator, effort: Effort, iterations: int, seed: int) -> Comparison:
    weights, scores = policy.weights, {"policy": score_advisor(simulator, policy, effort, seed)}
    believer = None if effort.contrasts else refit_for_random(policy, simulator, BATCHES * iterations, seed)
    scores["random"] = score_designer(simulator, simulator.random, believer, weights, effort, seed)
    if fixed := _quick_fixed_scores(policy, simulator, scores["policy"], effort, seed):
        comparison = Comparison.of(scores | {"fixed": fixed}, policy.horizon, iterations)
        if "fixed" in comparison["behind"]:
            return comparison
    return Comparison.of(scores, policy.horizon, iterations)


def _quick_fixed_scores(policy: Policy, simulator: Simulator, own: Scores, effort: Effort, seed: int) -> Scores | None:
    """Of the best of a few sequences of designs, unless a rough score puts it far behind."""
    sequence, rough = best_sequence(policy, simulator, bool(effort.contrasts), seed)
    if rough < own["variational_bound"]["mean"] - (own["cost"] or {"mean": 0})["mean"] - 1.5:
        return None
    return score_designer(simulator, replay(sequence), policy, policy.weights, effort, seed)


@torch.enable_grad()
def refit_for_random(policy: Policy, simulator: Simulator, steps: int, seed: int) -> Policy:
    """A copy of ``policy`` whose posteriors have been trained on random designs."""
    agent, weights = copy.deepcopy(policy.agent).requires_grad_(True), policy.weights
    shared, bf16 = agent.spec.encoder.kind == "attention", has_bf16(torch.device("cpu"))
    rates = as_settings(OptimizerSettings, policy.provenance.settings.get("optimizer") if shared else None, "optimizer")
    optimizer = GuardedAdam(agent.belief, rates.beta2, muon=shared and rates.muon_lr > 0, bf16=bf16)
    size = default_batch_size(simulator.problem.horizon, agent.spec.grid)
    set_bf16(agent, bf16)
    for step in range(steps):
        factor = min(1, (step + 1) / 10) * min(1, 2 * (1 - step / steps))
        optimizer.set_rates(factor * rates.posterior_lr * (1 if shared else 0.25), factor * rates.muon_lr)
        with seeded(seed, "random", step):
            batch = simulator.roll_out(simulator.random, size, "train", step * size)
        log_q = agent.belief.assess(batch).log_q
        loss = -torch.stack([log_q[target].mean() for target in weights]).sum()
        loss.backward()
        optimizer.descend(loss, rates.clip)
    return Policy(agent, policy.provenance)
