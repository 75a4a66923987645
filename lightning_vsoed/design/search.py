"""The search for the next design of the highest utility, over any design space.

It is an evolutionary search. Many candidates are screened with few posterior draws. The best are mutated for some
generations, each judged by fresh draws so that no candidate fits their noise, and the finalists are judged by many.
All rows of a batch use the same random numbers, so a history has the same design alone as in a batch.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..problem.design import DesignSpace
from .actions import Actions, Pool
from .utility import Utility

# These sizes hold a decision to some milliseconds. Each generation keeps ELITE candidates and adds OFFSPRING.
ELITE, OFFSPRING = 8, 24
# The effort multiplies the posterior draws below. It is higher for the forms of result whose gain is cheap.
EFFORT = {"finite": 4.0, "normal": 1.0, "other": 0.5}
ONE_SLOT_EFFORT = 2.5  # a single continuous design needs one generation only, which leaves time for more draws
SCREENING_DRAWS, RESCREENING_DRAWS, GENERATION_DRAWS, FINAL_DRAWS = 48, 192, 160, 768
MOST_GENERATION_DRAWS, MOST_FINAL_DRAWS = 512, 2048  # more would mostly repeat the same particles
STARTS, STARTS_BY_SLOT, MOST_STARTS = 48, 24, 256
MOST_VALUES_TRIED = 2048  # of a long list of choices, when there are other designs beside it
EARLIER_DESIGNS = 16  # the latest designs are starts, since the best design often repeats or lies near one

PARENT_BIAS = 2.5  # the power of a uniform rank; it makes the best candidate the parent of over 40% of the offspring
NEIGHBOUR = 3  # a step is scaled by the distance to this nearest neighbour among the elite, as they close in
LOCAL_STEPS = (0.12, 1.5)  # the range of that scale's factor
# This share of the steps take any size in ANY_STEPS, as the useful size shrinks a thousandfold with the posterior.
ANY_SHARE, ANY_STEPS = 0.2, (0.001, 0.4)
RESET_SHARE, RESET_SHARE_WITH_CHOICES = 0.15, 0.5  # of the offspring have one slot set to a bound or another choice

#: From candidates and a number of posterior draws to their utilities, ``[batch, candidates]``.
Score = Callable[[Pool, int], Tensor]


def best_designs(utility: Utility, space: DesignSpace, suggested: Tensor | None, hints: Tensor) -> Tensor:
    """The next design after each history, ``[batch, design]``.

    The search also starts from ``suggested [batch, count, design]``, which are allowed, and from the
    allowed designs nearest to ``hints``. The first suggestion is a finalist.
    """
    past, effort = utility.history.designs, EFFORT[utility.likelihoods[0].form]
    actions = Actions(space, past)
    slots, starts, generations = int(actions.continuous.sum()), actions.listed(), 0
    if starts is None:
        count = int(min(STARTS + STARTS_BY_SLOT * slots, MOST_STARTS) * effort**0.75)
        starts = starting_actions(actions, count, past[:, -EARLIER_DESIGNS:], hints)
        generations = generations_for(actions)
    if slots <= 1:
        effort = min(EFFORT["finite"], ONE_SLOT_EFFORT * effort)
    effort /= math.sqrt(utility.load)
    given = None if suggested is None else Pool(actions.nearest(suggested), suggested)
    best = best_of_pool(actions, given, starts, lambda pool, draws: utility(pool.designs, draws), effort, generations)
    return best.designs[:, 0]


def best_of_pool(
    actions: Actions, given: Pool | None, starts: Tensor, score: Score, effort: float, generations: int
) -> Pool:
    """The best of ``given``, of the actions ``starts`` and of their descendants. The first given is a finalist."""
    pool = actions.pool(starts) if given is None else given + actions.pool(starts)
    pool = _evolve(actions, pool, score, effort, generations)
    if given is not None:
        pool = Pool(given.actions[:, :1], given.designs[:, :1]) + pool
    return pool.best(score(pool, min(MOST_FINAL_DRAWS, int(FINAL_DRAWS * effort))), 1)


def generations_for(actions: Actions) -> int:
    """About two for each slot of the action, up to six, and then one more for every eight slots."""
    slots = int(actions.continuous.sum())
    return min(max(1, 2 * slots - 1) + 2 * len(actions.choices), 6 + slots // 8)


def starting_actions(actions: Actions, count: int, earlier: Tensor, hints: Tensor) -> Tensor:
    """Actions all over the space, at the ``earlier`` designs and at the hints."""
    longest = max((counts.shape[1] for counts in actions.choices.values()), default=0)
    starts = [actions.scattered(max(count, min(longest, MOST_VALUES_TRIED)))]
    known = [actions.nearest(x) for x in (earlier, hints) if x.shape[1]]
    if earlier.shape[1] > 1:
        # About midway between the latest design and each other one. A bisection needs these, once its
        # bracket is narrower than the gaps between the scattered starts.
        shares = 0.3 + 0.4 * torch.rand(earlier.shape[1] - 1, 1).double()
        starts.append(known[0][:, -1:].lerp(known[0][:, :-1], shares))
    return torch.cat(starts + known, 1)


def _evolve(actions: Actions, pool: Pool, score: Score, effort: float, generations: int) -> Pool:
    """The elite, best first."""
    draws = int(SCREENING_DRAWS * max(1, effort)) if len(pool) <= 1000 else 32
    while len(pool) > 2 * ELITE:
        pool = pool.best(score(pool, draws), _survivors(len(pool), generations))
        draws = min(4 * draws, int(RESCREENING_DRAWS * effort))
    for _ in range(generations):
        pool = pool + actions.pool(_offspring(actions, pool.actions))
        pool = pool.best(score(pool, int(min(MOST_GENERATION_DRAWS, GENERATION_DRAWS * effort))), ELITE)
    return pool


def _survivors(candidates: int, generations: int) -> int:
    """How many pass one screening. A long list is cut in steps, as few draws rank it only roughly."""
    if candidates > 400:
        return candidates // 8
    return 2 * OFFSPRING if candidates > 100 and not generations else 2 * ELITE


def _offspring(actions: Actions, elite: Tensor) -> Tensor:
    """Mutations of ``elite [batch, count, action]``, which is sorted best first."""
    count, continuous = elite.shape[1], actions.continuous
    parents = elite[:, (count * torch.rand(OFFSPRING) ** PARENT_BIAS).long()]
    distances = ((parents[:, :, None] - elite[:, None]) * continuous).square().mean(-1).sqrt()
    local = distances.sort(-1).values[..., min(NEIGHBOUR, count - 1), None] * log_uniform(*LOCAL_STEPS, OFFSPRING, 1)
    step = local.where(torch.rand(OFFSPRING, 1) > ANY_SHARE, log_uniform(*ANY_STEPS, OFFSPRING, 1))
    children = parents + step * torch.randn(OFFSPRING, actions.size) * continuous

    share = RESET_SHARE if continuous.all() else RESET_SHARE_WITH_CHOICES if continuous.any() else 1.0
    reset = torch.randint(actions.size, (OFFSPRING, 1)) == torch.arange(actions.size)
    reset[int(share * OFFSPRING) :] = False
    fresh = actions.scattered(OFFSPRING)
    return fresh.sign().where(continuous, fresh).where(reset, children)


def log_uniform(low: float, high: float, *shape: int) -> Tensor:
    return low * (high / low) ** torch.rand(shape)
