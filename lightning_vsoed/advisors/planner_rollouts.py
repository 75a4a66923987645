"""Whether the planner's design or a policy's is better in the long run, by paired rollouts that the policy finishes."""

import math

import torch
from torch import Tensor

from ..design.fantasies import Truths, extended, repeated
from ..design.gain import information
from ..design.groups import predictions
from ..design.utility import Utility
from ..inference.observations import Output, joint_distribution
from ..inference.particles import Particles
from ..problem.distributions import draw_seed
from ..problem.trajectories import History
from ..seeding import seeded
from .policy import Policy

# Pairs of rollouts for one history. The likelihood judges a rollout with less noise than the network does.
ROLLOUTS, ROLLOUTS_WITH_CONTRASTS = 48, 16
CONTRASTS = 96  # posterior draws, the truth among them, that a rollout's results are weighed against
FURTHEST = 64  # experiments in a rollout, which bounds the time of a decision under a long horizon
HISTORIES_AT_ONCE = 8  # which bounds the memory
PREDICTION_DRAWS = 64  # of the network, enough for a mean and a spread


def lead(policy: Policy, utility: Utility, plan: Tensor, theirs: Tensor) -> Tensor:
    """By how many standard errors our ``plan [batch, steps, design]`` beats the policy's design: ``[batch]``.

    The two arms have the same simulated truths and the same noise.
    """
    key, leads, first = draw_seed(), [], torch.stack([plan[:, 0], theirs], 1)
    for row in range(0, len(plan), HISTORIES_AT_ONCE):
        rows = slice(row, row + HISTORIES_AT_ONCE)
        particles = utility.particles[rows.start * utility.fantasies : rows.stop * utility.fantasies]
        with seeded(key):
            gaps = _roll_out(policy, utility, particles, first[rows], plan[rows, 1:])
        leads.append(gaps.mean(1) / (gaps.std(1) / math.sqrt(gaps.shape[1]) + 1e-6))
    return torch.cat(leads).nan_to_num(0.0)


def _roll_out(policy: Policy, utility: Utility, particles: Particles, first: Tensor, later: Tensor) -> Tensor:
    """From each arm's ``first [batch, 2, design]`` to the differences in their utility, ``[batch, rollouts]``."""
    fantasies, horizon, likelihood = utility.fantasies, policy.horizon, utility.likelihoods[0]
    contrastive = list(utility.weights) == ["parameters"] and len(utility.likelihoods) == 1
    contrastive &= not likelihood.model.nuisance.variables
    count = (ROLLOUTS_WITH_CONTRASTS if contrastive else ROLLOUTS) // fantasies
    truths, history = Truths(particles, count, 2), repeated(particles.history, 2 * count)
    design = first.repeat_interleave(fantasies, 0).flatten(0, 1).repeat_interleave(count, 0)
    ours = (torch.arange(len(design)) // count % 2 == 0)[:, None]
    contrasts = torch.cat([truths.draws[0], particles.draws(0, CONTRASTS - 1).repeat_interleave(2 * count, 0)], 1)
    start, follower, worth = history.stage, policy.designer(), torch.zeros(len(design))
    outputs: list[Output] = []
    end = min(horizon, start + FURTHEST)
    for step in range((end if policy.has_posterior(end) else horizon) - start):
        if step:
            design = follower(history.before(history.stage, policy.spec.batch)).design
            if step <= later.shape[1]:
                design = later[:, step - 1].repeat_interleave(2 * count * fantasies, 0).where(ours, design)
        worth -= utility.cost(design[:, None], history)
        outputs += likelihood.outputs(contrasts, design[:, None], history, False) if contrastive else []
        history = extended(history, design, truths.observe(design, history))
    if contrastive:
        seen = history.observations[:, start:].flatten(1)
        gain = information(joint_distribution(outputs, len(seen), CONTRASTS), seen=seen)
        worth += utility.weights["parameters"] * gain
    else:
        worth += _log_posterior(policy, utility.weights, particles, truths, history)
    worth = worth.view(-1, 2, count)
    return (worth[:, 0] - worth[:, 1]).view(len(first), -1)


def _log_posterior(
    policy: Policy, weights: dict[str, float], particles: Particles, truths: Truths, history: History
) -> Tensor:
    """The network's log posterior of the truth, as in training. It favours the designs that the policy knows."""
    beliefs, total = policy.believe(history), torch.zeros(len(history))
    if "model" in weights and beliefs.log_models is not None:
        total += weights["model"] * beliefs.log_models.gather(1, truths.model[:, None])[:, 0]
    for model, draws in enumerate(truths.draws):
        own = torch.zeros_like(total)
        if "parameters" in weights and beliefs.has("parameters", model):
            values = draws[..., : particles.filter.coordinates[model].columns_of_interest]
            own += weights["parameters"] * beliefs.log_prob(model, values)[:, 0]
        if "prediction" in weights and beliefs.has("prediction", model):
            sets = draws.view(truths.groups, -1, draws.shape[2])
            true = predictions(particles, model, sets, history.context[:: sets.shape[1]], coupled=True)
            own += weights["prediction"] * _log_prediction(policy, model, true, history)
        total += own.where(truths.model == model, 0.0)
    return total


def _log_prediction(policy: Policy, model: int, true: Tensor, history: History) -> Tensor:
    """Of ``true [sets, count, predictions]``, up to a constant, under a normal fitted to the network's draws."""
    key, terms = draw_seed(), []
    for values, rows in zip(true, torch.arange(len(history)).chunk(len(true)), strict=True):
        with seeded(key):
            draws = policy.believe(history[rows]).sample("prediction", model, PREDICTION_DRAWS)
        spread, centre = torch.std_mean(draws, 1)
        terms.append(-(((values - centre) / spread).square() / 2 + spread.log()).sum(1))
    return torch.cat(terms).float()
