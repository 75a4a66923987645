"""How particles take in results: by adaptive tempering, resampling and moves (Del Moral, Doucet and Jasra, 2006)."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem.trajectories import History
from ..seeding import torch_seeded
from .coordinates import Coordinates
from .defensive import DefensivePrior
from .moves import WANTED_STEPS, Chains, Key, OutsideProposal
from .observations import IMPOSSIBLE
from .particle_set import ParticleSet, effective_share
from .path import TemperingPath

# Effective shares of the particles: they are resampled below the first, and no step may leave less than the second.
RESAMPLE_BELOW, LEAST_EFFECTIVE = 0.5, 0.3
# The most steps for one result. Each goes about one standard deviation of the posterior further.
STEPS = 100
# The next power is found by bisection on its logarithm, from 2^-80 to within a quarter of its size.
HALVINGS = (40, 20, 10, 5, 2.5, 1.25, 0.625, 0.3125)


class Tempered(NamedTuple):
    particles: ParticleSet
    added: Tensor  # [batch, count], the log-likelihood of the results that were taken in
    reached: Tensor  # [batch]; a row that takes too many steps stops on the way


def temper(
    coordinates: Coordinates,
    before: ParticleSet,
    history: History,
    split: int,
    key: Key,
    outside: OutsideProposal | None = None,
    start_from: DefensivePrior | None = None,
) -> Tempered:
    """Raise the likelihood of the experiments from ``split`` on to the power 1, in steps that the weights bear."""
    now, rows, draws = before.copy(), torch.arange(len(history)), coordinates.draws(before.points)
    path = TemperingPath(coordinates.likelihood, history, split, draws.new_zeros(len(rows), 1), start_from=start_from)
    terms, undefined = path.first_terms(now.points, draws, now.log_likelihood)
    if undefined.any():
        lost = (now.log_weights.exp() * undefined).sum(1)
        now.undefined += lost
        rows = rows[lost < 1 - 1e-9]
    irregular = torch.zeros(len(history), dtype=torch.bool)
    # A whole history has a limit too, so that a long run of wild results cannot take hours.
    most_in_all = 3 * STEPS + 20 * coordinates.size + 10 * history.stage
    for step in range(STEPS + 5 * coordinates.size if len(rows) else 0):
        power, increments = _next_power(path[rows], terms[:, rows], now.log_weights[rows])
        top = increments.amax(1, keepdim=True)
        log_weights = now.log_weights[rows] + (increments - top)
        total = log_weights.logsumexp(1, keepdim=True)
        now.log_weights[rows], path.power[rows] = log_weights - total, power
        now.log_evidence[rows] += (total + top)[:, 0]
        if len(due := rows[(effective_share(log_weights) < RESAMPLE_BELOW) | (power[:, 0] < 1) | (step > 0)]):
            with torch_seeded(*key, step):
                index = (own := now[due]).ancestors(terms.shape[2])
            own, own_terms = own.picked(index), terms[:, due].gather(2, index.expand(len(terms), -1, -1))
            chains = Chains(coordinates, path[due], own.points, own_terms)
            irregular[due] = chains.move((*key, step), outside, irregular[due])
            stalled = own.stalled | (chains.wanted > WANTED_STEPS / 2)
            now[due], terms[:, due] = replace(own, steps=own.steps + 1, stalled=stalled), own_terms
        if not len(rows := rows[(power[:, 0] < 1) & (now.steps[rows] < most_in_all)]):
            break
    now.log_likelihood = terms[0] + terms[1]  # the ratio of a defensive prior cancels
    # For a row that stopped on the way, Jensen's inequality bounds the rest of its evidence from below.
    now.log_evidence += (now.log_weights.exp() * (terms[1] - path.tempered(terms))).sum(1)
    now.log_evidence[now.log_likelihood.amax(1) <= IMPOSSIBLE] = -math.inf
    return Tempered(now, terms[1], path.power[:, 0] == 1)


def _next_power(path: TemperingPath, terms: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """The highest power that leaves enough particles, and what it adds to their log weights."""
    power = torch.ones_like(path.power)
    increments = path.tempered(terms, power) - path.tempered(terms)
    if len(rows := (~_leaves_enough(path, terms, log_weights, increments)).nonzero()[:, 0]):
        path, terms, log_weights = path[rows], terms[:, rows], log_weights[rows]
        start, share = path.tempered(terms), 2.0 ** -(2 * HALVINGS[0]) * power[rows]  # of the way that is left
        for halvings in HALVINGS:
            trial = share * 2**halvings
            rise = path.tempered(terms, path.power + (1 - path.power) * trial) - start
            share = trial.where(_leaves_enough(path, terms, log_weights, rise)[:, None], share)
        power[rows] = path.power + (1 - path.power) * share
        increments[rows] = path.tempered(terms, power[rows]) - start
    return power, increments


def _leaves_enough(path: TemperingPath, terms: Tensor, log_weights: Tensor, increments: Tensor) -> Tensor:
    log_weights = log_weights + (increments - increments.amax(1, keepdim=True))
    enough = effective_share(log_weights) >= LEAST_EFFECTIVE
    if path.level is None or not path.adds_noise:
        return enough
    # The particles with the least noise could all die unseen, while the others keep the count up.
    narrow = terms[2] >= terms[2].mean(1, keepdim=True) - 1e-6
    kept = effective_share(log_weights.where(narrow, -math.inf)) / narrow.double().mean(1)
    return enough & ((kept >= LEAST_EFFECTIVE / 4) | path.level[:, 0].isnan())
