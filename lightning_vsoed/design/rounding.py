"""A protocol that people can follow: replicates, round numbers, and how far each value may slip."""

import math

import torch
from scipy.cluster.hierarchy import fcluster, linkage
from torch import Tensor

from ..problem.design import DesignSpace
from ..problem.distributions import draw_seed
from ..problem.spaces import Interval, Moves, Pair
from ..problem.times import Times
from ..seeding import torch_seeded
from .sequence_search import CONVERGED, SequenceUtility, compare
from .sequences import Sequences

TRUTHS = 32  # in each estimate; the rivals differ so little that common random numbers leave next to no noise
MERGED_WITHIN = (0.4, 0.2, 0.1, 0.05, 0.02, 0.005)  # distances of actions that are tried, where a range is 2
MOST_DIGITS = 6
ROUNDING_LOSS = 5e-5  # nats for each distinct design: about what moving a good design by 1% of its value costs
SLIP_LOSS = 0.01  # the share of the information that the edge of a window loses
SLIPS = 2.0 ** torch.arange(-10, 1).double()  # shares of a range that are tried, out to all of it

Range = Interval | Times | Moves | Pair


def ranges(space: DesignSpace) -> dict[int, Range]:
    """The space of each continuous column."""
    continuous = [part for part in space.parts if isinstance(part.space, Range)]
    return {column: part.space for part in continuous for column in range(space.size)[part.columns]}  # type: ignore[misc]


def with_replicates(utility: SequenceUtility, sequences: Sequences, actions: Tensor) -> Tensor:
    """``actions [1, 1, steps, action]``, with nearby rows made equal as far as that loses next to nothing."""
    if sequences.steps < 2:
        return actions
    rows = actions[0, 0]
    # Clusters go by the designs' own places, since many actions give the same corner of a constrained region.
    places = rows if sequences.times else sequences.encode(sequences.decode(actions))[0, 0]
    tree, rivals = linkage(places.numpy(), "complete", "chebyshev"), [rows]
    for distance in MERGED_WITHIN:
        cluster = torch.from_numpy(fcluster(tree, distance, "distance"))
        together = (cluster[:, None] == cluster).double()
        first = together.argmax(1)
        means = (together @ places / together.sum(1, keepdim=True))[first]
        rivals.append(means.where(sequences.continuous, places[first]))
    stacked = sequences.clipped(torch.stack(rivals)[None])
    return stacked[:, _first_within(utility, sequences.decode(stacked), CONVERGED), None]


def rounded(utility: SequenceUtility, sequences: Sequences, designs: Tensor) -> Tensor:
    """``designs [1, 1, steps, design]``, with each column to as few digits as lose next to nothing."""
    space = sequences.space
    loss = min(ROUNDING_LOSS * len(designs[0, 0].unique(dim=0)), CONVERGED)
    spaces = ranges(space)
    # The columns under constraints are rounded together, as one alone would leave an equality.
    tied = [space.names.index(name) for name in space.region.names] if space.region else []
    for columns in filter(None, [tied, *([column] for column in spaces if column not in tied)]):
        rivals = designs.repeat(1, 1 + MOST_DIGITS, 1, 1)
        for digits in range(1, 1 + MOST_DIGITS):
            for column in columns:
                rivals[0, digits, :, column] = _to_digits(designs[0, 0, :, column], spaces[column], digits)
        rivals = sequences.allowed(_balanced(space, rivals, tied) if columns is tied else rivals)
        designs = rivals[:, _first_within(utility, rivals, loss), None]
    return designs


def _first_within(utility: SequenceUtility, rivals: Tensor, loss: float) -> int:
    """The index of the first rival after the original that loses at most ``loss`` beyond the noise; or else 0."""
    leads, errors = compare(utility, rivals, TRUTHS)
    close = (leads >= -loss - errors.clamp(max=CONVERGED))[1:].nonzero()
    return 1 + int(close[0]) if len(close) else 0


def _to_digits(values: Tensor, space: Range, digits: int) -> Tensor:
    """Counted from the size of the range, or on a log scale from each value's own. A bound stays where it is."""
    found = []
    for value in values.tolist():
        size = value if getattr(space, "log", False) else space.span
        near = round(value, digits - 1 - math.floor(math.log10(size)))
        found.append(min((near, space.low, space.high), key=lambda x: abs(x - value)))
    return values.new_tensor(found).clamp(space.low, space.high)


def _balanced(space: DesignSpace, designs: Tensor, tied: list[int]) -> Tensor:
    """Rounded shares seldom add up. The largest of each equality's terms takes up the difference."""
    assert space.region is not None
    values, region = designs[..., tied], space.region
    for weights, bound in zip(region.weights[region.equal], region.bounds[region.equal], strict=True):
        largest = ((values - region.low) * weights).abs().argmax(-1, keepdim=True)
        values = values.scatter_add(
            -1, largest, ((bound - values @ weights)[..., None] / weights[largest]).nan_to_num(0, 0, 0)
        )
    return designs.index_copy(-1, torch.tensor(tied), values)


def to_digits(designs: Tensor, space: DesignSpace, digits: int) -> Tensor:
    """``designs [rows, design]`` with every continuous column rounded alike."""
    designs = designs.clone()
    for column, own in ranges(space).items():
        designs[:, column] = _to_digits(designs[:, column], own, digits)
    return designs + 0.0  # which turns -0.0 into 0.0


def windows(utility: SequenceUtility, space: DesignSpace, rows: Tensor, which: list[int], gain: float) -> Tensor:
    """For the ``rows [steps, design]`` at ``which``, the least and the most of each value: ``[which, design, 2]``.

    Between them that one value may slip, while all others stay, before ``SLIP_LOSS`` of the ``gain`` is lost.
    """
    spaces, seed, allowed = ranges(space), draw_seed(), math.sqrt(SLIP_LOSS * max(gain, 1e-12))
    found = rows[which][..., None].repeat(1, 1, 2)
    # Each edge that is still moving outwards, with the root of the loss where it stands.
    moving = {(i, column, side): 0.0 for i in range(len(which)) for column in spaces for side in (0, 1)}
    for slip in SLIPS.tolist():
        tried = rows.repeat(1 + len(moving), 1, 1)
        for index, (i, column, side) in enumerate(moving, 1):
            tried[index, which[i], column] = _slipped(
                float(rows[which[i], column]), spaces[column], slip * (2 * side - 1)
            )
        with torch_seeded(seed):
            values = utility(tried[None], 2 * TRUTHS)[0]
        # Near a maximum the loss is quadratic, so its root is what is interpolated.
        roots = (values[0] - values).clamp(0, 1e30).sqrt().tolist()
        for index, (edge, before) in enumerate(list(moving.items()), 1):
            value = tried[index, which[edge[0]], edge[1]]
            if roots[index] > allowed:
                found[edge] += (value - found[edge]) * (allowed - before) / (roots[index] - before)
            else:
                found[edge], moving[edge] = value, roots[index]
            if roots[index] > allowed or float(value) == (spaces[edge[1]].low, spaces[edge[1]].high)[edge[2]]:
                del moving[edge]
        if not moving:
            break
    return found


def _slipped(value: float, space: Range, share: float) -> float:
    moved = value * (space.high / space.low) ** share if getattr(space, "log", False) else value + share * space.span
    return min(max(moved, space.low), space.high)
