"""The parts of the design space in which a history's residuals are summed, and those that it leaves untested."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..problem.candidates import Candidates
from ..problem.choice import Choice
from ..problem.design import DesignSpace
from ..problem.spaces import Interval
from ..problem.times import Times

MOST_VARIABLES = 16  # along which regions are cut
MOST_CROSSED = 4  # variables whose halves are crossed, for interactions
MOST_LISTED = 5  # values or gaps in one sentence
SAME_SETTING = 0.05  # designs within this share of every range count as one setting
WIDE_GAP = 1 / 3  # of a range


class DesignRegion(NamedTuple):
    rows: np.ndarray  # of bool, one for each experiment
    words: str  # such as "t is 3 to 10"


def regions(space: DesignSpace, designs: Tensor, fitted: dict[str, np.ndarray]) -> list[DesignRegion]:
    """Stretches of each design variable and of the ``fitted`` values, and quadrants of pairs of variables."""
    labelled = {part.names[0]: choice for part, choice in space.choices if choice.labelled}
    named = {name: x.numpy() for name, x in space.named(designs, torch.float64).items()}
    numeric = [(name, x) for name, x in named.items() if name not in labelled][:MOST_VARIABLES]
    found = [
        DesignRegion(named[name] == index, f'{name} is "{choice.values[index]}"')
        for name, choice in labelled.items()
        for index in np.unique(named[name])
    ]
    # With one design variable the fitted value is a function of it, and would only give the same rows worse words.
    indices = [(f"the fitted {name}", x) for name, x in fitted.items() if len(named) > 1 or space.ordered]
    for name, values in numeric + indices:
        found += _stretches(name, values, 8 if len(numeric) <= 2 else 4)
    halves = [_stretches(name, values, 2)[::2] for name, values in numeric[:MOST_CROSSED]]  # the lower and the upper
    for first, second in itertools.combinations(halves, 2):
        found += [
            DesignRegion(a.rows & b.rows, f"{a.words} and {b.words}") for a, b in itertools.product(first, second)
        ]
    # One row alone is an outlier and no pattern. Of regions with the same rows, the first has the plainest words.
    return list({own.rows.tobytes(): own for own in reversed(found) if np.count_nonzero(own.rows) > 1}.values())[::-1]


def _stretches(name: str, values: np.ndarray, bins: int) -> list[DesignRegion]:
    """Every run of adjacent bins, where each bin holds as many distinct values."""
    distinct = np.unique(values)
    parts = np.array_split(distinct, min(bins, len(distinct)))
    lows, highs = ([float(part[end]) for part in parts] for end in (0, -1))
    above, below = values >= np.array(lows)[:, None], values <= np.array(highs)[:, None]
    starts, ends = ([f"{x:.4g}" for x in own] for own in (lows, highs))
    return [
        DesignRegion(above[i] & below[j], f"{name} is {starts[i]}" + f" to {ends[j]}" * (starts[i] != ends[j]))
        for i, j in itertools.combinations_with_replacement(range(len(parts)), 2)
    ]


def untested(space: DesignSpace, designs: Tensor) -> list[str]:
    """A sentence for each way in which ``designs [count, design]`` leave the design space unseen."""
    found = []
    settings = _settings(space, designs, most=3)
    ranges = [part for part in space.parts if not (isinstance(part.space, Choice) and part.space.labelled)]
    if ranges and len(settings) <= 3 and len(settings) < _size(space):
        shown = [", ".join(f"{k} = {_short(x)}" for k, x in space.readable(own.tolist()).items()) for own in settings]
        where = f"All results lie at or near {' and '.join(shown) if space.size == 1 else '; '.join(shown)}"
        found.append(f"{where}, so the curve {'between and beyond them' if shown[1:] else 'elsewhere'} is untested.")
    for part in space.parts:
        own = designs[:, part.columns]
        if isinstance(part.space, Choice):
            found += _unused(part.names[0], part.space, own[:, 0])
        elif isinstance(part.space, Interval | Times):
            found += [text for name, x in zip(part.names, own.T, strict=True) for text in _gaps(name, part.space, x)]
    return found[:MOST_LISTED]


def _size(space: DesignSpace) -> float:
    """How many designs there are."""
    return float(
        np.prod([len(part.space.values) if isinstance(part.space, Choice) else np.inf for part in space.parts])
    )


def _settings(space: DesignSpace, designs: Tensor, most: int) -> list[Tensor]:
    """A design from each cluster, and no more than one past ``most``."""
    found: list[Tensor] = []
    while len(designs) and len(found) <= most:
        found.append(designs[-1])  # later designs are nearer the middle of their cluster
        designs = designs[space.apart(designs, designs[-1:]).amax(1) > SAME_SETTING]
    return sorted(found, key=Tensor.tolist)


def _unused(name: str, choice: Choice, values: Tensor) -> list[str]:
    used = set(choice.index(values).tolist())
    unused = [str(value) for index, value in enumerate(choice.values) if index not in used]
    if len(unused) > MOST_LISTED:
        what = "candidates for" if isinstance(choice, Candidates) else "values of"
        return [f"Only {len(used)} of the {len(choice.values)} {what} {name} were used, so the others are untested."]
    return [f"No result has {name} = {' or '.join(unused)}, so the model is untested there."] if unused else []


def _gaps(name: str, space: Interval | Times, values: Tensor) -> list[str]:
    ends = torch.cat([values.new_tensor([space.low, space.high]), values]).sort().values
    scaled = ends.log() if getattr(space, "log", False) else ends
    wide = (scaled.diff() > WIDE_GAP * (scaled[-1] - scaled[0])).nonzero()[:, 0]
    gaps = [f"between {_short(ends[i].item(), space)} and {_short(ends[i + 1].item(), space)}" for i in wide]
    return [f"No result has {name} {' or '.join(gaps)}, so the curve there is untested."] if gaps else []


def _short(value: object, space: Interval | Times | None = None) -> str:
    if not isinstance(value, float):
        return str(value)
    return space.show(value) if space and abs(value) > 100 * space.span else f"{value:.3g}"
