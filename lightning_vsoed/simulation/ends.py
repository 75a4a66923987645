"""The ends of supports and the limits of censoring, as plain data that is fitted to simulated experiments."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..errors import SimulationError
from ..problem.censored import censored_within
from ..problem.possible import ROUNDINGS, Censoring, Limit, Possible
from ..problem.precision import as_typed
from ..problem.variables import Named, Variable
from .outputs import Outcomes

# The digits to which a linear limit is kept: those of float32, and what a least-squares fit leaves of float64.
DIGITS = {torch.float32: 7, torch.float64: 11}


def linear_limit(ends: Tensor, inputs: Named) -> Limit | None:
    """The linear function of the inputs that gives ``ends``, if there is one."""
    varying = {name: x.double() for name, x in inputs.items() if x.min() < x.max()}
    for rounding in ROUNDINGS if 0 < len(varying) < len(ends) // 8 else ():
        matrix = ROUNDINGS[rounding](torch.stack(list(varying.values()), 1))
        mean, scale = matrix.mean(0), matrix.std(0).clamp(min=1e-300)
        slopes = torch.linalg.lstsq((matrix - mean) / scale, (ends - ends.mean())[:, None], driver="gelsd")[0][:, 0]
        slopes = slopes.where(slopes.abs() > 1e-6 * ends.std(), 0.0) / scale
        if ((matrix - mean) @ slopes + ends.mean() - ends).abs().max() <= 1e-5 * ends.std():
            weights = {name: slope for name, slope in zip(varying, slopes.tolist(), strict=True) if slope}
            return Limit(float(ends.mean() - mean @ slopes), weights, rounding)
    return None


def union_of_supports(models: list[list[Possible]]) -> tuple[Possible, ...]:
    """The results that at least one of the models can give."""

    def widest(limits: list[Limit | None], pick: Any) -> Limit | None:
        if all(limits) and all(limit and limit.shape == limits[0].shape for limit in limits):  # type: ignore[union-attr]
            return pick(limits, key=lambda limit: limit.constant)
        return None

    found = []
    for first in models[0]:
        each = [own for model in models for own in model if (own.name, own.total) == (first.name, first.total)]
        low, high = widest([own.low for own in each], min), widest([own.high for own in each], max)
        if len(each) == len(models) and (low or high):
            found.append(Possible(first.name, low, high, all(own.above for own in each), first.total))
    return tuple(found)


def censoring_of(variables: tuple[Variable, ...], by_stage: list[Outcomes], inputs: Named) -> Iterator[Censoring]:
    """The limits of one model's censored columns. ``inputs`` are ``[rows * stages]``."""
    for variable in variables:
        outcomes = [censored_within(found[variable.name]) for found in by_stage]
        for upper, side in ((False, "below"), (True, "above")):
            limits = [getattr(outcome, side, None) for outcome in outcomes]
            if not (given := [limit for limit in limits if limit is not None]):
                continue
            for outcome in (outcome for outcome in outcomes if getattr(outcome, side, None) is not None):
                getattr(outcome, f"log_mass_{side}")  # a distribution with no cdf is refused now
            none = given[0].new_tensor(torch.inf if upper else -torch.inf)
            shape = (len(next(iter(inputs.values()))) // len(limits), *variable.shape)
            ends = torch.stack([(none if x is None else x).expand(shape) for x in limits], 1).reshape(-1, variable.size)
            for name, column in zip(variable.columns, ends.T, strict=True):
                if (column != none).any():
                    yield _censoring(name, upper, column, inputs)


def _censoring(name: str, upper: bool, ends: Tensor, inputs: Named) -> Censoring:
    if (ends == ends[0]).all():
        return Censoring(name, upper, Limit(float(as_typed(ends[:1]))))
    digits, ends = DIGITS[ends.dtype], ends.double()
    if not ends.isfinite().all() or not (fitted := linear_limit(ends, inputs)):
        return Censoring(name, upper, None)
    precision = 10.0 ** (1 - digits)
    slopes = {key: float(f"{slope:.{digits}g}") for key, slope in fitted.slopes.items()}
    size = Limit(0.0, {key: abs(x) for key, x in slopes.items()}).at({key: inputs[key].abs() for key in slopes}, ends)
    for constant in (0.0, float(f"{fitted.constant:.{digits}g}")):
        limit = Limit(constant, slopes, fitted.rounding)
        if ((limit.at(inputs, ends) - ends).abs() <= precision * (size + abs(constant))).all():
            return Censoring(name, upper, limit, precision)
    return Censoring(name, upper, None)


def shared_censoring(models: list[tuple[Censoring, ...]], names: list[str]) -> tuple[Censoring, ...]:
    """A mass under one model cannot be weighed against a density under another, so all must have the same limits."""
    for name, own in zip(names, models, strict=True):
        if differing := [x for x in (*own, *models[0]) if x not in own or x not in models[0]]:
            raise SimulationError(
                f'"{differing[0].name}" has other limits in the model "{name}" than in "{names[0]}". Limits belong to '
                "the instrument: return Censored with the same ones from every model."
            )
    return models[0]
