"""A sampler's draws: which rows are warm-up, which columns are parameters or weights, and where the chains lie."""

import dataclasses
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, VsOEDWarning, require
from .cells import tidy, yes_or_no
from .headers import is_comment
from .memory import as_array
from .reader import read_table
from .table import Table

FEWEST = 20  # draws that a density can be fitted to; an axis that is shorter holds the chains
_DRAW_AXES = ("chain", "walker", "draw", "sample", "step", "iteration")
_ELEMENT = re.compile(r"(.+?)((?:\[\d+(?:, ?\d+)*\])+|(?:\.\d+)+)")  # w[0][1], PyMC's w[0, 1], Stan's w.1.2
_BOOKKEEPING = re.compile(
    r"|.*__|\.?(chain|draw|iteration)|unnamed: \d+|lp|lprior|deviance|diverging"
    r"|log_?(lik(elihood)?|l|prob|prior|post(erior)?)"
)
_COUNTER = re.compile(r"walker|step|sample|iter|index")  # these are parameters unless they hold whole numbers
_CHAIN = re.compile(r"\.?chain(__)?|walker")
_WARM_UP = re.compile(r"\.?(is_)?(warm_?up|tune|tuning|burn_?in)(__)?")
_WEIGHT = re.compile(r"\.(log_)?weight|(log_?)?(weights|(sample|importance)_weights?)|logwt")
# These are weights if they sum to 1.
_PERHAPS_WEIGHT = re.compile(r"(log_?)?(weight|wt|w)|lw|p|prob|probability|mass|pmf|density|prior|post(erior)?")


class Draws:
    """A table of draws. A column is parsed only when it is asked for, since a sampler writes many that nobody needs.

    Attributes:
        places: For each name, the column of each of its elements by index.
        parameters: The names that are not the sampler's own.
        chains: A label for each row.
    """

    def __init__(self, source: Any, chains: bool | None) -> None:
        source = source if hasattr(source, "columns") else getattr(source, "posterior", source)
        source, labels = getattr(source, "data_vars", source), None
        if isinstance(source, Mapping):
            source, labels = _chains_joined(source, chains)
        self.table = table = _without_warm_up(read_table(source, "table of samples"))
        self.places: dict[str, dict[tuple[int, ...], int]] = {}
        for place, heading in enumerate(table.heading):
            if not heading or not table.numeric(place):
                continue
            element = _ELEMENT.fullmatch(heading)
            name, index = (element[1], tuple(map(int, re.findall(r"\d+", element[2])))) if element else (heading, ())
            own = self.places.setdefault(name, {})
            twice = index in own or len(next(iter(own), index)) != len(index)
            require(not twice, f'{table.name}, column {place + 1}: "{name}" heads two columns. Keep one.')
            own[index] = place
        self.parameters = [name for name in self.places if not self._is_bookkeeping(name)]
        require(self.parameters, f"{table.name} has no column of numbers. Give one for each parameter, under its name.")
        chain = next((i for i, heading in enumerate(table.heading) if _CHAIN.fullmatch(heading.lower())), None)
        if labels is None or len(labels) != len(table.rows):
            labels = np.array(["" if chain is None else str(row.cells[chain]) for row in table.rows])
        self.chains = labels

    def _is_bookkeeping(self, name: str) -> bool:
        place = next(iter(self.places[name].values()))
        if _COUNTER.fullmatch(name.lower()):
            return all(re.fullmatch(r"\d+(\.0)?", str(row.cells[place]).strip()) for row in self.table.rows)
        return place < self.table.index_columns or bool(
            _BOOKKEEPING.fullmatch(name.lower()) or _WARM_UP.fullmatch(name)
        )

    def arrays(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """``[draws, *shape]`` by name."""
        places = [self.places[name][index] for name in names for index in sorted(self.places[name])]
        columns, arrays = iter(self.table.numbers(places)), {}
        for name in names:
            own = self.places[name]
            shape = [len(set(axis)) for axis in zip(*own, strict=True)]
            require(math.prod(shape) == len(own), f'{self.table.name} lacks some elements of the array "{name}".')
            arrays[name] = np.array([next(columns) for _ in own]).T.reshape(-1, *shape)
        return arrays

    def weight_column(self, taken: Sequence[str], warn: bool) -> str | None:
        """The column that holds the draws' weights, among those that the prior has not ``taken`` by name."""
        free = [name for name, own in self.places.items() if name not in taken and () in own]
        for name in free:
            if _WEIGHT.fullmatch(name.lower()) or (_PERHAPS_WEIGHT.fullmatch(name.lower()) and self._sums_to_one(name)):
                return name
        for name in (name for name in free if warn and re.fullmatch(r"(log_?)?(weight|wt)|logw|lw", name.lower())):
            warnings.warn(
                f'{self.table.name}: the column "{name}" is not taken for the weights of the draws. If it holds them, '
                f'give Samples(table, weights="{name}"); if not, weights=False.',
                VsOEDWarning,
                stacklevel=2,
            )
        return None

    def _sums_to_one(self, name: str) -> bool:
        try:
            numbers = self._weight_numbers(name)
        except InputError:
            return False
        with np.errstate(over="ignore"):
            weights = np.exp(numbers) if _is_logarithm(name) else numbers
        # A small probability that is a parameter could sum to 1 by chance, but seldom to four digits.
        return bool(weights.min() >= 0 and abs(weights.sum() - 1) < 5e-4)

    def weights(self, name: str) -> np.ndarray:
        """Those of a column, whose name says whether they are logarithms."""
        numbers = self._weight_numbers(name)
        return np.exp(numbers - numbers.max()) if _is_logarithm(name) else numbers

    def _weight_numbers(self, name: str) -> np.ndarray:
        place, rows = self.places[name][()], self.table.rows
        kept = np.array([tidy(str(row.cells[place])) not in ("-inf", "-infinity") for row in rows])
        finite = dataclasses.replace(self.table, rows=[row for row, own in zip(rows, kept, strict=True) if own])
        numbers = np.full(len(rows), -math.inf)
        numbers[kept] = finite.numbers([place])[0]
        return numbers


def _is_logarithm(name: str) -> bool:
    return "log" in name.lower() or name.lower().startswith(("lw", "ln"))


def _without_warm_up(table: Table) -> Table:
    """Stan writes a comment after each chain's warm-up; others write a flag in each row."""
    dropped: set[int] = set()
    start = table.header
    for number, cells in enumerate(table.reading.rows if table.reading else (), 1):
        if is_comment(cells) and "adaptation terminated" in tidy(" ".join(map(str, cells))):
            dropped.update(range(start, number))
        if is_comment(cells) or cells == table.heading:
            start = number
    for place in (i for i, heading in enumerate(table.heading) if _WARM_UP.fullmatch(heading)):
        dropped.update(row.number for row in table.rows if yes_or_no(row.cells[place]))
    return dataclasses.replace(table, rows=[row for row in table.rows if row.number not in dropped])


def _chains_joined(source: Mapping[Any, Any], chains: bool | None) -> tuple[dict[Any, Any], np.ndarray | None]:
    """``[chains, draws, ...] -> [chains * draws, ...]``, and each draw's chain. The two axes may be in either order."""
    arrays = {name: as_array(values) for name, values in source.items()}
    unnamed = {name: array for name, array in arrays.items() if not hasattr(source[name], "dims")}
    two_axes = _have_chains(unnamed) if chains is None else chains
    joined, labels = {}, None
    for name, array in arrays.items():
        axes = [i for i, axis in enumerate(getattr(source[name], "dims", ())) if axis in _DRAW_AXES]
        if not axes and two_axes:
            require(array.ndim > 1, f'With chains=True, "{name}" needs an axis for the chains and one for the draws.')
            axes = [0, 1]
        axes.sort(key=lambda axis: array.shape[axis])  # there are fewer chains than draws
        if len(axes) == 2:
            labels = np.repeat(np.arange(array.shape[axes[0]]), array.shape[axes[1]])
        rest = np.delete(array.shape, axes).tolist() if axes else []
        joined[name] = np.moveaxis(array, axes, range(len(axes))).reshape(-1, *rest) if axes else array
    return joined, labels


def _have_chains(arrays: dict[Any, np.ndarray]) -> bool:
    """Whether the first two axes are chains and draws. They are if the draws would else be too few for a density."""
    shapes = {array.shape[:2] for array in arrays.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) < 2:
        return False
    if shape[0] < FEWEST or shape[0] <= 2 * shape[1]:
        return True
    if shape[1] > 2 and all(map(_columns_alike, arrays.values())):
        warnings.warn(
            f'"{next(iter(arrays))}" is read as {shape[0]:,} draws of an array of {shape[1]}, but its columns are as '
            "alike as the chains or walkers of one parameter. Say which: Samples(table, chains=True) or chains=False.",
            VsOEDWarning,
            stacklevel=2,
        )
    return False


def _columns_alike(array: np.ndarray) -> bool:
    try:
        numbers = array.astype(float)
    except (TypeError, ValueError):
        return False
    simplex = np.allclose(numbers.sum(1), 1, atol=1e-3)
    return not simplex and bool((numbers.mean(0).std(0) < 0.5 * numbers.std((0, 1))).all())
