"""A joint prior from a table of draws."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import limits
from ..errors import InputError, VsOEDWarning, require, suggest
from ..seeding import seeded
from ..tables.draws import FEWEST, Draws
from ..tables.memory import as_array
from .draw_support import GRID_VALUES, variable_of
from .fitted_prior import FittedPrior
from .joint import MOST_DRAWS
from .variables import Variable, columns, pack, unpack

R_HAT = 1.2  # chains that disagree by more than this have not converged (Brooks and Gelman, 1998)
GRID_OF_VALUES = (
    "its rows are the points of an even grid, and all count alike. If a column holds their density or their counts, "
    'name it: Samples(table, weights="density"). If none does, give weights=False.'
)


class Samples:
    """Draws from an earlier study as a joint prior: a smooth density that keeps their correlations and bounds.

    Args:
        table: A file, a DataFrame or a dict with a column for each parameter and a row for each draw;
            a ``Posterior``; or ArviZ's data. Samplers' own columns, such as ``lp__`` and ``chain``, are left out,
            and so are the rows that they mark as warm-up.
        bounds: ``(low, high)`` by name, with ``None`` for an open end. Otherwise a column is taken to end
            where its draws stop abruptly, and at 0 or 1 if they come near but never cross.
        weights: The draws' weights, the name of their column (with "log" in it, if they are logarithms), or False
            for none. By default a column such as ``.log_weight`` is used.
        chains: Whether the first two axes of a dict's arrays are chains and draws, in either order. By default they
            are if the first is too short to hold the draws.
    """

    def __init__(
        self,
        table: Any,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        *,
        weights: Any = None,
        chains: bool | None = None,
    ) -> None:
        self._known: dict[str, Variable] = {}
        if hasattr(table, "parameter_variables"):  # our own posterior knows its bounds
            require(
                len(table.model_names) == 1,
                "This posterior is of several models. Give Samples the draws of one: posterior.to_dict(model=...).",
            )
            known = table.parameter_variables()
            matrix = torch.stack([torch.as_tensor(x).double().flatten() for x in table.to_dict().values()], 1)
            table, self._known = unpack(known, matrix), {v.name: v for v in known}
            weights, chains = False if weights is None else weights, False
        self._draws, self._weights = Draws(table, chains), weights
        self.names = list(self._known) or self._draws.parameters
        require(
            isinstance(bounds, Mapping | None),
            f'bounds is {bounds!r}. Give a dict of (low, high) by name, such as {{"rate": (0, None)}}.',
        )
        self._bounds = dict(bounds or {})
        for name, ends in self._bounds.items():
            self._require_column(name, "bounds")
            pair = isinstance(ends, Sequence) and len(ends) == 2 and all(isinstance(x, Real | None) for x in ends)
            require(pair, f'bounds["{name}"] is {ends!r}. Give (low, high), with None for an open end.')
        if isinstance(weights, str):
            self._require_column(weights, "weights")
            require(() in self._draws.places[weights], f'weights names "{weights}", which is an array. Name a column.')
        rows = len(self._draws.table.rows)
        require(
            rows >= FEWEST or self._weighting((), False)[1] is not None,
            f"{self._draws.table.name} has {rows} draws; a prior needs {FEWEST} or more.",
        )

    def __repr__(self) -> str:
        return f"Samples({', '.join(self.names)})"

    def fit(self, names: Sequence[str] | None = None, role: str = "prior") -> FittedPrior:
        """The density of the columns ``names``, or of all."""
        for name in names or ():
            self._require_column(name, "The prior")
        # In a context, a column "weight" is nearly always a subject's.
        column, weights = self._weighting(names or (), warn=role != "context")
        names = names or [name for name in self.names if name != column]
        size = sum(len(self._draws.places[name]) for name in names)
        require(
            0 < size <= limits.JOINT,
            f"{self._draws.table.name} has {size:,} columns; Samples takes 1 to {limits.JOINT}. Name those that you "
            'want: prior={("a", "b"): Samples(table)}. If an array has an axis of chains, give chains=True.',
        )
        given = {name: torch.from_numpy(array) for name, array in self._draws.arrays(names).items()}
        draws = given
        if weights is not None:
            rows = _resampled(weights)
            draws, given = {k: x[rows] for k, x in given.items()}, {k: x[weights > 0] for k, x in given.items()}
        variables = [self._variable(name, draws[name], given[name]) for name in names]
        matrix = pack(variables, draws, draws[names[0]])
        if weights is None and role != "context" and not self._known:
            doubts = _sampling_doubts(matrix.numpy(), self._draws.chains, columns(variables))
            if self._weights is None and 0 < _grid_axes(matrix.numpy()) < len(self._draws.places):
                doubts = iter([GRID_OF_VALUES])
            for text in doubts:
                warnings.warn(f"{self._draws.table.name}: {text}", VsOEDWarning, stacklevel=2)
                break
        with seeded("samples"):
            return FittedPrior(variables, matrix)

    def _require_column(self, name: Any, who: str) -> None:
        require(
            name in self._draws.places,
            f'{who} names "{name}", but Samples has only {", ".join(self.names[:30])}.{suggest(str(name), self.names)}',
        )

    def _weighting(self, taken: Sequence[str], warn: bool) -> tuple[str | None, Tensor | None]:
        """The column of the weights, if they come from one; and the weights, if there are any."""
        given, rows = self._weights, len(self._draws.table.rows)
        column = self._draws.weight_column(taken, warn) if given is None else given if isinstance(given, str) else None
        if column is None and (given is None or given is False):
            return None, None
        try:
            weights = self._draws.weights(column) if column else as_array(given).astype(float).flatten()
        except InputError:
            raise
        except (TypeError, ValueError):
            weights = np.empty(0)
        require(
            len(weights) == rows and np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0,
            f"The weights of Samples must be {rows:,} numbers, one for each draw, none negative and not all 0. "
            'For logarithms, give their exponentials, or a column with "log" in its name.',
        )
        return column, torch.from_numpy(weights / weights.max())

    def _variable(self, name: str, draws: Tensor, unweighted: Tensor) -> Variable:
        if name not in self._known or name in self._bounds:
            return variable_of(name, draws, unweighted, self._bounds.get(name))
        variable = self._known[name]
        if variable.period:
            low, high = ((end,) * variable.size for end in variable.period)
            return dataclasses.replace(variable, low=low, high=high)
        return variable


def _resampled(weights: Tensor) -> Tensor:
    """The rows of equally weighted draws, by systematic resampling. A short table is a grid with its probabilities."""
    effective = float(weights.sum() ** 2 / weights.square().sum())
    require(
        effective >= FEWEST or len(weights) <= GRID_VALUES,
        f"The weights of Samples leave as much as {effective:.1f} draws; a prior needs {FEWEST} or more.",
    )
    places = (torch.arange(MOST_DRAWS, dtype=torch.float64) + 0.5) / MOST_DRAWS
    return torch.searchsorted(weights.cumsum(0) / weights.sum(), places).clamp(max=len(weights) - 1)


def _grid_axes(draws: np.ndarray) -> int:
    """The number of evenly spaced columns, if the rows run once through all their combinations; otherwise 0."""
    steps = [np.diff(np.unique(column)) for column in draws.T]
    sizes = [len(own) + 1 for own in steps if len(own) and own.max() < 1.5 * own.min()]
    return len(sizes) if math.prod(sizes) == len(draws) else 0


def _sampling_doubts(draws: np.ndarray, labels: np.ndarray, names: list[str]) -> Iterator[str]:
    """Signs that the chains in ``draws [count, columns]`` hold a warm-up, or have not converged."""
    chains = [draws[labels == label] for label in np.unique(labels)[: limits.JOINT]]
    chains = [chain for chain in chains if len(chain) >= FEWEST]
    for column, name in enumerate(names):
        own = [chain[:, column] for chain in chains]
        if length := max(map(_warm_up_length, own), default=0):
            yield (
                f"the first {length:,} draws of {name} come from far outside the later ones, as in a warm-up, and "
                "widen the prior. Leave out the warm-up (burn-in) of each chain."
            )
        within, between = np.mean([x.var() for x in own] or 0), np.var([x.mean() for x in own] or 0)
        if between > (R_HAT**2 - 1) * within:
            yield (
                f"the chains disagree about {name}, so they have not converged, and the prior is a mixture of them. "
                "Sample for longer, or leave out a chain that is stuck."
            )


def _warm_up_length(chain: np.ndarray) -> int:
    """How many first draws approach the rest from far outside them, if that widens their spread by a fifth."""
    later, steps = chain[len(chain) // 2 :], np.diff(chain)
    if chain.std() <= 1.2 * later.std() or steps.min() >= 0 or steps.max() <= 0:  # a sorted table is no chain
        return 0
    distance = np.abs(chain - np.median(later))
    far = distance > 1.5 * distance[len(chain) // 2 :].max()
    length = int(np.argmin(far))
    # Two modes that were joined one after the other do not approach each other.
    approaching = length >= 5 and distance[: length // 2].mean() > 1.1 * distance[length // 2 : length].mean()
    return length if approaching else 0
