"""The support that draws show: a simplex, a few values, or a range with or without ends."""

import math

import torch
from torch import Tensor

from .. import limits
from ..errors import require
from .variables import Variable

Ends = tuple[float | None, float | None]

FEW_VALUES = 30  # a column with no more values than this can be discrete, however they are spaced
GRID_VALUES = 200  # the same for values that are evenly spaced
REPEATS = 8  # draws for each value, on average, that make fractions a grid
EDGE_DRAWS = 100  # the outermost draws, whose spacings show whether the density ends in a step
# Under a step those draws lie evenly, with a mean place of 0.5 and a standard error of 0.029. A normal's tail has 0.74.
STEP_PLACE = 0.57
NATURAL_REACH = 8  # standard deviations from the outermost draw within which 0 or 1 is taken for an end


def variable_of(name: str, draws: Tensor, unweighted: Tensor, bounds: Ends | None) -> Variable:
    """``draws [count, *shape]`` are equally weighted. ``unweighted`` are the table's own, which show the ends."""
    flat, shape = draws.reshape(len(draws), -1), tuple(draws.shape[1:])
    require(
        (flat.amin(0) < flat.amax(0)).all(),
        f'In Samples, "{name}" is the same in every draw. Leave it out, and use its value in observe().',
    )
    if len(shape) == 1 and flat.min() >= 0 and ((flat.sum(1) - 1).abs() < 1e-3).all():
        return Variable(name, shape, "simplex")
    values, counts = flat.unique(return_counts=True)
    whole = values.equal(values.round()) and len(values) <= FEW_VALUES and values[-1] - values[0] < limits.VALUES
    ends: list[Ends]
    if bounds is not None:
        low, high = (None if x is None or math.isinf(x) else float(x) for x in bounds)
        require(
            (low is None or flat.min() >= low) and (high is None or flat.max() <= high),
            f'"{name}" has draws from {flat.min():.10g} to {flat.max():.10g}, past its bounds {low} to {high}.',
        )
        ends = [(low, high)] * flat.shape[1]
        whole = whole and low is not None and high is not None and high - low < limits.VALUES
    elif _is_grid(values, counts, bool(whole)):
        return Variable.on_grid(name, shape, values.tolist())
    elif whole:
        ends = [(float(column.min()), float(column.max())) for column in flat.T]
    else:
        ends = [_ends(column) for column in unweighted.reshape(len(unweighted), -1).T]
    return Variable(name, shape, "integer" if whole else "real", *zip(*ends, strict=True))  # type: ignore[arg-type]


def _is_grid(values: Tensor, counts: Tensor, whole: bool) -> bool:
    """Whether no value can lie between those that were drawn."""
    if whole:  # a missing count is chance, unless every other is frequent
        return bool(values[-1] - values[0] >= len(values) and counts.min() >= REPEATS)
    if len(values) > GRID_VALUES or counts.double().mean() < REPEATS:
        return False
    steps = values.diff()
    rare_end = counts[[0, -1]].min() < 0.2 * counts.double().mean()
    if rare_end and len(values) > 5 and rounding_step(values, int(counts.sum())):
        return False  # a continuous quantity that was written with few digits
    even = any(bool(x.max() < 1.05 * x.min()) for x in (steps, values.log().diff()))
    return len(values) <= FEW_VALUES or even


def rounding_step(values: Tensor, draws: int) -> float | None:
    """The spacing of the distinct ``values``, if most lie next to each other on a lattice and are drawn repeatedly."""
    steps = values.diff()
    if draws < REPEATS * len(values) or not len(steps):
        return None
    multiples = steps / steps.min()
    on_lattice = (multiples - multiples.round()).abs().max() < 0.02 and multiples.median() < 1.5
    return float(steps.min()) if on_lattice else None


def _ends(column: Tensor) -> Ends:
    """Where the draws stop abruptly, or come near 0 or 1 and never cross."""
    low, mirrored = _lower_end(column), _lower_end(-column)
    high = None if mirrored is None else 0.0 - mirrored
    if (low, high) == (0, 1) and _is_log_normal(column):
        return 0.0, None
    return low, high


def _lower_end(column: Tensor) -> float | None:
    ordered = column.unique()
    least = float(ordered[0])
    natural = 0.0 if least >= 0 else -1.0 if least >= -1 and ordered[-1] <= 0 else None
    if len(ordered) >= 4 * EDGE_DRAWS:  # among fewer, the outermost are not all in the tail
        width = float(ordered[EDGE_DRAWS]) - least
        if float(ordered[1:EDGE_DRAWS].mean()) - least < STEP_PLACE * width:
            # The true end lies within six mean spacings of the least draw, but for a chance of exp(-6).
            near = natural is not None and least - natural < width
            return natural if near else _roundest(least - 6 * width / EDGE_DRAWS, least)
    return natural if natural is not None and least - natural < NATURAL_REACH * float(column.std()) else None


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits from ``low`` to ``high``."""
    for digits in range(-math.ceil(math.log10(max(abs(low), abs(high)))) - 1, 330):
        if low <= (number := round((low + high) / 2, digits)) <= high:
            return number + 0.0
    return high


def _is_log_normal(column: Tensor) -> bool:
    """Whether draws between 0 and 1 are clearly nearer a normal on the log scale than on the probit scale.

    Then they are of a rate that happens to be small, and not of a share.
    """
    if column.min() <= 0 or column.max() >= 1:
        return False
    logs, probits = column.log(), torch.special.ndtri(column)
    as_rate = -logs.std().log() - logs.mean()
    as_share = -probits.std().log() + probits.square().mean() / 2 + math.log(2 * math.pi) / 2
    return bool(len(column) * (as_rate - as_share) > 3)  # a likelihood ratio of 20
