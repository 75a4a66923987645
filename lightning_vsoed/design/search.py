"""The search for the design of the highest utility, over any design space.

Many candidates are screened with few posterior draws. The best breed for some rounds, each judged by
fresh draws so that none fits their noise, and a last few are judged by many. The search is over
actions, so whatever it finds is allowed. All rows of a batch use the same random numbers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..problem.design import DesignSpace
from ..problem.times import Times
from .utility import Utility, planned

ELITE, BROOD = 8, 24  # candidates kept in a round, and bred in it
LISTED = 20_000  # the most combinations of choices that are all tried
EFFORT = {"finite": 4.0, "normal": 1.0, "other": 0.5}  # by the form of the results: more where a gain is cheap
KNOTS = 3  # actions in a plan, each held for its share of the experiments

Judge = Callable[["Pool", int], Tensor]


@dataclass
class Pool:
    """Candidates. A suggested design is kept as it is, beside the action that comes nearest to it."""

    actions: Tensor  # [batch, candidates, action]
    designs: Tensor  # [batch, candidates, design]

    def __add__(self, other: "Pool") -> "Pool":
        return Pool(torch.cat([self.actions, other.actions], 1), torch.cat([self.designs, other.designs], 1))

    def best(self, values: Tensor, count: int) -> "Pool":
        index = values.argsort(dim=1, descending=True, stable=True)[:, :count, None]
        return Pool(*(x.gather(1, index.expand(-1, -1, x.shape[2])) for x in (self.actions, self.designs)))


class Actions:
    """The actions that may follow ``past``: ``knots`` of them side by side, of which the first gives the design."""

    def __init__(self, space: DesignSpace, past: Tensor, knots: int = 1) -> None:
        self.space, self.past, self.size = space, past, knots * space.action_size
        sizes = [len(choice.values) for _, choice in space.choices]
        masks = space.allowed(past).split(sizes, 1) if sizes else ()
        #: For each choice's slot, the running count of its allowed values.
        self.choices = {
            knot * space.action_size + part.actions.start: mask.cumsum(1)
            for knot in range(knots)
            for (part, _), mask in zip(space.choices, masks, strict=True)
        }
        self.smooth = torch.tensor([slot not in self.choices for slot in range(self.size)])

    def pool(self, actions: Tensor) -> Pool:
        """Each clipped, and each choice moved on to a value that is allowed."""
        actions = actions.double().expand(len(self.past), -1, -1)
        actions = actions.clamp(-1, 1).where(self.smooth, actions)
        for slot, counts in self.choices.items():
            index = actions[..., slot].round().long().clamp(0, counts.shape[1] - 1)
            actions[..., slot] = torch.searchsorted(counts, counts.gather(1, index).clamp(min=1))
        return Pool(actions, self._each(self.space.decode, actions[..., : self.space.action_size]))

    def near(self, designs: Tensor) -> Tensor:
        return self._each(self.space.encode, designs)

    def _each(self, function: Callable[[Tensor, Tensor], Tensor], values: Tensor) -> Tensor:
        parts = values.split(max(1, 2**21 // (1 + self.past.numel())), 1)
        found = [function(x.flatten(0, 1), self.past.repeat_interleave(x.shape[1], 0)) for x in parts]
        return torch.cat([x.unflatten(0, (len(values), -1)) for x in found], 1)

    def spread(self, count: int) -> Tensor:
        """A Latin hypercube. In many dimensions its points are all far out, so some are drawn in; others go out."""
        shares = (torch.rand(count, self.size).argsort(0) + torch.rand(count, self.size)).double() / count
        stretch = torch.ones(count, 1)
        stretch[: count // 8] = 1 / (0.01 + torch.rand(count // 8, 1).square())
        if self.smooth.sum() > 1:
            stretch[count // 2 :] = torch.rand(count - count // 2, 1)
        actions = ((2 * shares - 1) * stretch).repeat(len(self.past), 1, 1)
        for slot, counts in self.choices.items():
            actions[..., slot] = torch.searchsorted(counts, (shares[:, slot] * counts[:, -1:]).long() + 1)
        return actions

    def listed(self) -> Tensor | None:
        """Every action, if all are choices and they are not too many."""
        sizes = [counts.shape[1] for counts in self.choices.values()]
        if self.smooth.any() or math.prod(sizes) > LISTED:
            return None
        return torch.cartesian_prod(*map(torch.arange, sizes)).view(-1, self.size)

    def shaken(self, actions: Tensor) -> Tensor:
        """By steps of all sizes: the useful one shrinks a thousandfold as a posterior sharpens."""
        count = actions.shape[1]
        return actions + 0.4 * (-6 * torch.rand(count, 1)).exp() * torch.randn(count, self.size) * self.smooth

    def brood(self, elite: Tensor) -> Tensor:
        """Children of ``elite [batch, count, action]``, best first, by steps that follow its own spread."""
        count = elite.shape[1]
        parent = (count * torch.rand(BROOD) ** 2.5).long()
        other = (parent + torch.randint(1, max(2, count), (BROOD,))) % count
        gaps = ((elite[:, parent, None] - elite[:, None]) * self.smooth).square().mean(-1).sqrt()
        reach = gaps.sort(-1).values[..., min(3, count - 1), None]
        length, kind = torch.rand(2, BROOD, 1)
        noise = torch.randn(BROOD, self.size) * (torch.rand(BROOD, self.size) < 0.3 + torch.rand(BROOD, 1))
        around = reach * (1.5 * (-2.5 * length).exp() * noise)
        along = (elite[:, other] - elite[:, parent]) * (0.5 * torch.randn(BROOD, 1))
        children = elite[:, parent] + along.where(kind < 0.3, around) * self.smooth
        children = self.shaken(elite[:, parent]).where(kind > 0.8, children)
        children[:, 0] = elite[:, :4].mean(1).where(self.smooth, elite[:, 0])
        # Some change one slot outright: the best designs often lie on a bound, or at another choice.
        changed = (torch.randint(self.size, (BROOD, 1)) == torch.arange(self.size)) & (
            torch.arange(BROOD)[:, None] >= BROOD * (0.85 if self.smooth.all() else 0.5 if self.smooth.any() else 0)
        )
        afresh = self.spread(BROOD)
        return afresh.sign().where(self.smooth, afresh).where(changed, children)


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
    size, effort, later = int(actions.smooth.sum()), EFFORT[form], None if plan is None else plan[:, 1:]

    def judge(pool: Pool, count: int) -> Tensor:
        if later is None:
            return utility(pool.designs, count)
        return utility(pool.designs, count // 4, later[:, None].expand(-1, pool.designs.shape[1], -1, -1))

    if (listed := actions.listed()) is not None:
        starts, rounds = listed, 0
    elif plan is not None:
        starts, rounds = _starts(actions, 8 + 8 * size, planned(space, plan[:, 0], past)[:, None], hints), 1
    else:
        starts = _starts(actions, int(min(48 + 24 * size, 256) * effort**0.75), past[:, -16:], hints)
        rounds = min(max(1, 2 * size - 1) + 2 * len(space.choices), 6 + size // 8)
    if size <= 1 and plan is None:  # few rounds leave time for more draws
        effort = min(EFFORT["finite"], 2.5 * effort)
    effort /= math.sqrt(utility.load)
    given = None if suggested is None else Pool(actions.near(suggested), suggested)
    pool = _evolve(
        actions, actions.pool(starts) if given is None else given + actions.pool(starts), judge, effort, rounds
    )
    if form == "finite" and size == 1 and plan is None:  # the elite crowds where a few draws put the peak
        best, spread = pool.actions[:, :1], pool.actions.std(1, keepdim=True) * actions.smooth
        pool = pool + actions.pool(best + spread * torch.tensor([-27.0, -9.0, -3.0, 3.0, 9.0, 27.0])[:, None])
    if given is not None:
        pool = Pool(given.actions[:, :1], given.designs[:, :1]) + pool
    count = min(2048, int(768 * effort)) if plan is None else int(256 * max(1, effort) ** 1.5)
    return pool.best(judge(pool, count), 1).designs[:, 0], later


def _starts(actions: Actions, count: int, recalled: Tensor, hints: Tensor | None) -> Tensor:
    """Actions all over the space, and at and around the ``recalled`` designs and the hints."""
    widest = max((counts.shape[1] for counts in actions.choices.values()), default=0)
    starts = [actions.spread(max(count, min(widest, 2048)))]
    known = [actions.near(x) for x in (recalled, hints) if x is not None and x.shape[1]]
    starts += known + [actions.shaken(x) for x in known]
    if recalled.shape[1] > 1:  # between the latest design and the others, however close they have come
        shares = 0.3 + 0.4 * torch.rand(recalled.shape[1] - 1, 1).double()
        starts.append(known[0][:, -1:].lerp(known[0][:, :-1], shares))
    return torch.cat(starts, 1)


def _evolve(actions: Actions, pool: Pool, judge: Judge, effort: float, rounds: int) -> Pool:
    """The elite, best first."""
    count = 32 if pool.actions.shape[1] > 1000 else int(48 * max(1, effort))
    while (size := pool.actions.shape[1]) > 2 * ELITE:
        kept = size // 8 if size > 400 else 2 * BROOD if size > 100 and not rounds else 2 * ELITE
        pool, count = pool.best(judge(pool, count), kept), min(4 * count, int(192 * effort))
    for _ in range(rounds):
        pool = pool + actions.pool(actions.brood(pool.actions))
        pool = pool.best(judge(pool, int(min(512, 160 * effort))), ELITE)
    return pool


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

    def judge(pool: Pool, _: int) -> Tensor:
        own = plans(pool)
        first = planned(space, own[:, :, 0].flatten(0, 1), past.repeat_interleave(own.shape[1], 0))
        return utility(first.view_as(pool.designs), int(32 * effort**2), own[:, :, 1:])

    steady = actions.spread(16)[..., : space.action_size].repeat(1, 1, knots)
    corners = actions.spread(16)
    starts = [steady, corners.sign().where(actions.smooth, corners), actions.spread(16)]
    pool = actions.pool(actions.spread(64) if times else torch.cat(starts, 1))
    return plans(_evolve(actions, pool, judge, 1, 3 if times or effort > 1 else 1))[:, 0]
