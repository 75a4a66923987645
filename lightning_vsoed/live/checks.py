"""What is impossible or unexpected in a batch of histories, and where."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..problem.design import DesignSpace
from ..problem.possible import Limit, Possible
from ..problem.precision import shown
from ..problem.spec import ProblemSpec
from ..problem.trajectories import History
from ..problem.variables import columns, unpack

MOST_UNUSUAL = 100  # values in one batch of contexts that get a warning


class Diagnosis(NamedTuple):
    """A warning about one experiment of one history, or with no ``stage`` about all of it."""

    row: int
    stage: int | None
    text: str


class RefusedResult(InputError):
    """An experiment that cannot be taken. Whoever knows where it came from puts that before ``text``."""

    def __init__(self, stage: int, text: str, row: int = 0) -> None:
        super().__init__(stage, text, row)
        self.stage, self.text, self.row = stage, text, row

    def __str__(self) -> str:
        return f"History {self.row}, row {self.stage + 1}: {self.text}"


def unusual_context(spec: ProblemSpec, context: Tensor) -> list[Diagnosis]:
    """The values of ``[batch, context]`` that lie outside all of many draws from the context's prior."""
    if not spec.context_range:
        return []
    low, high = torch.tensor(spec.context_range, dtype=torch.float64).view(-1, 2).T
    margin = (high - low) / 500  # the draws fall a little short of a bounded prior's ends
    found = []
    for row, i in ((context < low - margin) | (context > high + margin)).nonzero()[:MOST_UNUSUAL].tolist():
        name, least, most = columns(spec.context)[i], float(low[i]), float(high[i])
        usual = f"{shown(least, most - least, 3)} to {shown(most, most - least, 3)} {spec.unit(name)}".rstrip()
        text = (
            f"The context {name} is {float(context[row, i]):.10g}, outside the {usual} that is usual by its prior. "
            "Check its value and its unit; the design and the posterior may not be reliable."
        )
        found.append(Diagnosis(row, None, text))
    return found


def require_possible(spec: ProblemSpec, space: DesignSpace, history: History) -> None:
    """Refuse the earliest result that no parameters could give. A missing one passes."""
    found = list(_impossible(spec, space, history)) if history.stage else []
    if found:
        raise min(found, key=lambda refusal: (refusal.row, refusal.stage))


def _impossible(spec: ProblemSpec, space: DesignSpace, history: History) -> Iterator[RefusedResult]:
    """It runs after each live result, on arrays so small that NumPy is several times as fast as torch."""
    seen = dict(zip(columns(spec.observations), history.observations.numpy().transpose(2, 0, 1), strict=True))
    whole = {name for variable in spec.observations if variable.discrete for name in variable.columns}
    for variable in (variable for variable in spec.observations if variable.discrete):
        most = len(variable.labels) - 1 if variable.labels else 1 if variable.kind == "binary" else None
        for name in variable.columns:
            values = seen[name]
            wrong = np.floor(values) < values
            wrong |= (values < 0) | (values > most) if most else False
            for row, stage in _first(wrong):
                what = "a whole number" + (f" from 0 to {most}" if most else "")
                yield RefusedResult(stage, f"{name} is {values[row, stage]:.10g}; it must be {what}.", row)
    inputs: dict[str, Tensor] = {}
    if any(limit and limit.slopes for own in spec.possible for limit in (own.low, own.high)):
        inputs = space.named(history.designs, torch.float64)
        inputs |= dict(zip(columns(spec.context), history.context[:, None].unbind(-1), strict=True))
    for own in spec.possible:
        total = unpack(spec.observations, history.observations)[own.name].sum(-1).numpy() if own.total else None
        yield from _outside(own, seen[own.name] if total is None else total, inputs, own.name in whole)


def _first(wrong: np.ndarray) -> list[list[int]]:
    """The row and the stage of the first that is wrong, if any is."""
    return np.argwhere(wrong)[:1].tolist() if wrong.any() else []


def _outside(own: Possible, values: np.ndarray, inputs: dict[str, Tensor], whole: bool) -> Iterator[RefusedResult]:
    def end(limit: Limit | None, none: float) -> np.ndarray:
        if limit and limit.slopes:
            return limit.at(inputs, torch.from_numpy(values)).numpy()
        return np.full(values.shape, limit.constant if limit else none)

    low, high = end(own.low, -np.inf), end(own.high, np.inf)
    # An end may have come through float32, and shares may have been written with two digits.
    slack = (np.minimum(1e-6 * np.nan_to_num(abs(x), posinf=0), 1e-3 * (high - low)) for x in (low, high))
    below, above = (0.02, 0.02) if own.total else (1e-3, 1e-3) if whole else slack
    wrong = (values < low - below) | (values > high + above) | ((values == low) & own.above)
    for row, stage in _first(wrong):
        value, least, most = (float(x[row, stage]) for x in (values, low, high))
        start, stop = (str(round(x)) if whole and abs(x) < 1e18 else shown(x, most - least) for x in (least, most))
        if own.total:
            text = f"{own.name} sums to {value:.10g}, but the model's always sums to {stop}."
        else:
            lower = f"above {start}" if own.above else f"of {start} or more"
            ends = f"from {start} to {stop}" if own.low and own.high else lower if own.low else f"up to {stop}"
            text = f"{own.name} is {value:.15g}, but the model gives only {'whole ' * whole}numbers {ends}."
        yield RefusedResult(stage, f"{text} Check the entry, or widen the model.", row)
