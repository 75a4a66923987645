"""The search for several designs at once, for a protocol, a fixed baseline, or the planner's next few steps.

``exchange`` is an evolutionary form of the exchange algorithms of optimal design: it replaces, copies or moves
rows, and works in any design space. ``ascend`` is stochastic gradient ascent on the continuous designs, whose
gradient comes from antithetic perturbations (Salimans and others, 2017), so that the simulator need not be
differentiable. ``converge`` alternates the two with doubling effort. All compare by common random numbers.
"""

import math
import time
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .search import PARENT_BIAS, log_uniform
from .sequences import Sequences

#: From designs ``[batch, candidates, steps, design]`` and a number of simulated truths to ``[batch, candidates]``.
SequenceUtility = Callable[[Tensor, int], Tensor]

ELITE = 6  # sequences kept from one generation to the next
STEP_SIZES = (0.01, 1.0)  # of a mutation, where a whole range is 2

# The first cycle of ``converge`` takes about a second for a cheap simulator. Each later one takes twice as many steps.
STARTS, OFFSPRING, GENERATIONS, ASCENT_STEPS, TRUTHS, MOST_TRUTHS = 96, 40, 8, 40, 8, 32
CONVERGED = 0.002  # nats; a cycle that adds less than this, or than its standard error, is the last
FEWEST_PAIRS, MOST_PAIRS = 8, 32  # of perturbations for one gradient: as many as there are numbers to choose
# Adam's step, and the perturbations' size, fall from the first of these to the second in each ascent.
RATES = (0.1, 0.002)
COMPARISONS = 8  # independent estimates behind a standard error


class Clock:
    """The wall time that a search may take."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.start, self.seconds = time.monotonic(), seconds

    def used(self) -> float:
        """The share of the time that has passed, which is 1 at the end."""
        return min(1.0, (time.monotonic() - self.start) / self.seconds) if self.seconds > 0 else 1.0

    def part(self, share: float) -> "Clock":
        """A clock for that share of the time that is left."""
        return Clock(share * self.seconds * (1 - self.used()))


def scattered(sequences: Sequences, count: int) -> Tensor:
    """Actions to start from, ``[1, count, steps, action]``. The first are evenly spaced in every range.

    The others hold each design for some steps: at random, at the bounds, or at the two bounds in turn.
    """
    steps, size = sequences.steps, sequences.space.action_size
    held = log_uniform(1, steps + 1, count, 1, 1).floor()
    piece = ((torch.arange(steps)[:, None] + held * torch.rand(count, 1, size)) / held).long()
    piece = piece.where(held < steps, 0)
    shares = torch.rand(count, steps + 1, size).gather(1, piece)
    kind = torch.arange(count)[:, None, None] % 4
    at_bounds = shares.round().where(kind == 1, (piece + torch.randint(2, (count, 1, size))) % 2)
    shares = at_bounds.where((kind % 2 == 1) & sequences.continuous, shares)
    inner = 0.5 + (shares - 0.5) * torch.rand(count, 1, 1)  # in many dimensions, random points miss the centre
    shares = inner.where((kind == 2) & sequences.continuous, shares)
    even = torch.linspace(0, 1, steps) if steps > 1 else torch.tensor([0.5])
    shares[0] = torch.stack([even[torch.randperm(steps)] if slot else even for slot in range(size)], 1)
    for part in sequences.times:  # most curves change fastest at first, so the times are closer together there
        times = torch.rand_like(shares[..., part.actions]) ** log_uniform(0.7, 4, count, 1, 1)
        times[:4] = (even[:, None] ** torch.arange(1, 5)[:, None, None])[:count]
        shares[..., part.actions] = times
    return sequences.from_shares(shares.double())[None]


def exchange(
    utility: SequenceUtility,
    sequences: Sequences,
    actions: Tensor,
    truths: int,
    generations: int,
    offspring: int,
    clock: Clock | None = None,
) -> Tensor:
    """The best of ``actions`` and of their descendants, best first: ``[batch, ELITE, steps, action]``."""
    for generation in range(1 + generations):
        if generation:
            actions = torch.cat([actions, _mutations(sequences, actions, offspring)], 1)
        actions = best_of(utility, sequences, actions, truths, ELITE)
        if clock and clock.used() == 1:
            break
    return actions


def best_of(utility: SequenceUtility, sequences: Sequences, actions: Tensor, truths: int, count: int) -> Tensor:
    """The ``count`` best of each row's ``actions``, best first. Of equals, the earlier wins."""
    actions = sequences.clipped(actions)
    order = utility(sequences.decode(actions), truths).argsort(dim=1, descending=True, stable=True)
    return actions[torch.arange(len(actions))[:, None], order[:, :count]]


def _mutations(sequences: Sequences, elite: Tensor, count: int) -> Tensor:
    """Each child differs from its parent in one row or in a run of rows, by one of five kinds of change."""
    steps, size = elite.shape[2:]
    parents = elite[:, (elite.shape[1] * torch.rand(count) ** PARENT_BIAS).long()]
    shift = torch.randn(count, 1, size) * log_uniform(*STEP_SIZES, count, 1, 1) * sequences.continuous
    shares = torch.rand(count, 1, size)
    shares = shares.round().where((torch.rand(count, 1, size) < 0.5) & sequences.continuous, shares)
    source = (torch.arange(steps) + torch.randint(1, max(2, steps), (count, 1))) % steps
    changes = [
        parents + shift,
        parents + shift * torch.randn(count, steps, size),
        sequences.from_shares(shares.double()),  # another design, half of whose numbers are at a bound
        parents[:, torch.arange(count)[:, None], source],  # a copy of other rows, which makes replicates
        elite[:, torch.randint(elite.shape[1], (count,))],  # a crossover with another parent
    ]
    # Moves are of no use to a choice, which is drawn afresh in their place.
    changes[:2] = [change.where(sequences.continuous, changes[2]) for change in changes[:2]]
    kind = torch.arange(count) % len(changes)
    changed = torch.stack(torch.broadcast_tensors(*changes), 2)[:, torch.arange(count), kind]

    length = log_uniform(1, steps + 1, count, 1).floor().where(torch.rand(count, 1) < 0.5, 1.0)
    first = ((steps - length + 1) * torch.rand(count, 1)).floor()
    rows = (torch.arange(steps) >= first) & (torch.arange(steps) < first + length)
    slots = (torch.randint(size, (count, 1)) == torch.arange(size)) | (torch.rand(count, 1) < 0.5)
    return changed.where(rows[:, :, None] & slots[:, None], parents)


def ascend(
    utility: SequenceUtility, sequences: Sequences, actions: Tensor, truths: int, steps: int, clock: Clock
) -> Tensor:
    """From one sequence, ``[1, 1, steps, action]``, to a local maximum. Short of time, its rate falls sooner."""
    numbers = sequences.steps * int(sequences.continuous.sum())
    pairs, actions = min(max(numbers, FEWEST_PAIRS), MOST_PAIRS), actions.clone()
    adam = torch.optim.Adam([actions], betas=(0.8, 0.95), eps=1e-12, maximize=True)
    for step in range(steps if numbers else 0):
        if (progress := max((step + 1) / steps, clock.used())) == 1:
            break
        rate = RATES[0] * (RATES[1] / RATES[0]) ** (progress**2)
        noise = torch.randn(1, pairs, *actions.shape[2:]).double() * sequences.continuous
        tried = sequences.clipped(actions + rate * torch.cat([noise, -noise], 1))
        up, down = utility(sequences.decode(tried), truths).chunk(2, 1)
        slopes = (up - down).nan_to_num(0.0, 0.0, 0.0) / (2 * rate)
        actions.grad, adam.param_groups[0]["lr"] = (slopes[..., None, None] * noise).mean(1, keepdim=True), rate
        adam.step()
        actions.copy_(actions.clamp(-1, 1).where(sequences.continuous, actions))
    return sequences.clipped(actions)


def converge(
    utility: SequenceUtility, sequences: Sequences, starts: Tensor, clock: Clock, cycles: int | None = None
) -> Iterator[Tensor]:
    """The best actions so far, ``[1, 1, steps, action]``, after each cycle of exchanges and an ascent.

    It ends when a cycle adds nothing, after ``cycles``, or when the time is up. Only the last depends on the machine.
    """
    elite = torch.cat([starts, scattered(sequences, STARTS)], 1)
    best, cycle = None, 0
    while best is None or (cycle != cycles and clock.used() < 1):
        effort, truths = 2**cycle, min(TRUTHS * 2**cycle, MOST_TRUTHS)
        elite = exchange(utility, sequences, elite, 2 * truths, GENERATIONS * effort, OFFSPRING, clock.part(1 / 3))
        top = ascend(utility, sequences, elite[:, :1], truths, ASCENT_STEPS * effort, clock.part(0.9))
        rivals = torch.cat([elite[:, -1:] if best is None else best, top, elite[:, :1]], 1)
        leads, errors = compare(utility, sequences.decode(rivals), 4 * truths)
        best, cycle = rivals[:, leads.argmax(), None], cycle + 1
        yield best
        if cycle > 2 and (leads < errors.clamp(min=CONVERGED)).all():
            return
        elite = torch.cat([best, elite], 1)


def compare(utility: SequenceUtility, designs: Tensor, truths: int) -> tuple[Tensor, Tensor]:
    """By how much each of ``designs [1, count, steps, design]`` leads the first, and the standard errors."""
    values = torch.cat([utility(designs, truths) for _ in range(COMPARISONS)]).clamp(min=-1e30)
    leads = values - values[:, :1]
    return leads.mean(0), leads.std(0) / math.sqrt(COMPARISONS)
