"""The search for the next design of the highest utility, over any design space.

It is an evolutionary search. Many candidates are screened with few posterior draws. The best are mutated for some
generations, each judged by fresh draws so that no candidate fits their noise, and the finalists are judged by many.
All rows of a batch use the same random numbers, so a history has the same design alone as in a batch.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..problem.times import Times
from .actions import Actions, Pool
from .utility import Utility, planned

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
KNOTS = 3  # actions in a plan, each held for its share of the experiments

Score = Callable[[Pool, int], Tensor]


def best_designs(
    utility: Utility, suggested: Tensor | None = None, hints: Tensor | None = None
) -> tuple[Tensor, Tensor | None]:
    """``[batch, design]``; and where the utility looks further ahead, the actions planned after it.

    The search also starts from ``suggested [batch, count, design]``, which are allowed, and from the
    allowed designs nearest to ``hints``. The first suggestion is a finalist.
    """
    space, past, batch = utility.space, utility.history.designs, utility.simulator.problem.batch
    actions, form = Actions(space, past), utility.likelihoods[0].form if utility.steps == 1 else "normal"
    if form == "finite" and not space.choices:  # two yes/no questions should cut in thirds, and not in half first
        utility.span_round(batch - past.shape[1] % batch)
    plan = _best_plan(utility, EFFORT[form]) if utility.steps > 1 else None
    slots, effort, later = int(actions.continuous.sum()), EFFORT[form], None if plan is None else plan[:, 1:]

    def score(pool: Pool, draws: int) -> Tensor:
        if later is None:
            return utility(pool.designs, draws)
        return utility(pool.designs, draws // 4, later[:, None].expand(-1, len(pool), -1, -1))

    if (listed := actions.listed()) is not None:
        starts, generations = listed, 0
    elif plan is not None:
        starts, generations = _starts(actions, 8 + 8 * slots, planned(space, plan[:, 0], past)[:, None], hints), 1
    else:
        count = int(min(STARTS + STARTS_BY_SLOT * slots, MOST_STARTS) * effort**0.75)
        starts, generations = _starts(actions, count, past[:, -EARLIER_DESIGNS:], hints), _generations(actions)
    if slots <= 1 and plan is None:
        effort = min(EFFORT["finite"], ONE_SLOT_EFFORT * effort)
    effort /= math.sqrt(utility.load)
    given = None if suggested is None else Pool(actions.nearest(suggested), suggested)
    pool = actions.pool(starts) if given is None else given + actions.pool(starts)
    pool = _evolve(actions, pool, score, effort, generations)
    if given is not None:
        pool = Pool(given.actions[:, :1], given.designs[:, :1]) + pool
    draws = min(MOST_FINAL_DRAWS, int(FINAL_DRAWS * effort)) if plan is None else int(256 * max(1, effort) ** 1.5)
    return pool.best(score(pool, draws), 1).designs[:, 0], later


def _generations(actions: Actions) -> int:
    """About two for each slot of the action, up to six, and then one more for every eight slots."""
    slots = int(actions.continuous.sum())
    return min(max(1, 2 * slots - 1) + 2 * len(actions.choices), 6 + slots // 8)


def _starts(actions: Actions, count: int, earlier: Tensor, hints: Tensor | None) -> Tensor:
    """Actions all over the space, at the ``earlier`` designs and at the hints."""
    longest = max((counts.shape[1] for counts in actions.choices.values()), default=0)
    starts = [actions.scattered(max(count, min(longest, MOST_VALUES_TRIED)))]
    known = [actions.nearest(x) for x in (earlier, hints) if x is not None and x.shape[1]]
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


def _best_plan(utility: Utility, effort: float) -> Tensor:
    """The best plan found, ``[batch, steps, action]``."""
    space, steps, past = utility.space, utility.steps, utility.history.designs
    times = [part for part in space.parts if isinstance(part.space, Times)]
    knots = min(steps, KNOTS + 2 * bool(times))
    actions, held = Actions(space, past, knots), torch.arange(steps) * knots // steps

    def plans(pool: Pool) -> Tensor:
        own = pool.actions.unflatten(2, (knots, -1)).clone()
        for part in times:  # in order from now on, and closer together early
            now = space.position(past[:, -1:, None])[..., part.actions] if past.shape[1] else -1.0
            own[..., part.actions] = now + (1 - now) * ((own[..., part.actions].sort(2).values + 1) / 2).square()
        return own[:, :, held]

    def score(pool: Pool, _: int) -> Tensor:
        own = plans(pool)
        first = planned(space, own[:, :, 0].flatten(0, 1), past.repeat_interleave(own.shape[1], 0))
        return utility(first.view_as(pool.designs), int(32 * effort**2), own[:, :, 1:])

    steady = actions.scattered(16)[..., : space.action_size].repeat(1, 1, knots)
    corners = actions.scattered(16)
    starts = [steady, corners.sign().where(actions.continuous, corners), actions.scattered(16)]
    pool = actions.pool(actions.scattered(64) if times else torch.cat(starts, 1))
    return plans(_evolve(actions, pool, score, 1, 3 if times or effort > 1 else 1))[:, 0]
