"""Turning what a user's function returns into tensors, or into an error that says what is wrong."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Multinomial, constraints

from ..errors import SimulationError
from ..numerics.densities import unclamped
from ..problem.censored import Censored
from ..problem.distributions import ScipyDistribution, bounds_of, is_scipy, period_of, support_of
from ..problem.variables import Named, Variable

Outcomes = dict[str, Tensor | Distribution]


def tensor_of(value: Any, role: str, wanted: str) -> Tensor:
    try:
        if np.ma.isMaskedArray(value):  # np.array would give the numbers under the mask
            value = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else value.data
        return value if isinstance(value, Tensor) else torch.as_tensor(np.array(value))  # torch makes a list float32
    except (TypeError, ValueError, RuntimeError):
        raise SimulationError(
            f"{role}() returned a {type(value).__name__}, {repr(value)[:40]}. Return {wanted}."
        ) from None


def outcomes(outputs: Any, count: int, role: str) -> Outcomes:
    """Tensors and distributions whose first axis is the batch."""
    if not isinstance(outputs, Mapping) or not outputs:
        raise SimulationError(
            f"{role}() returned {'nothing' if outputs is None else 'a ' + type(outputs).__name__}. "
            'It must return a dict with a name for each value, such as {"signal": ...}.'
        )
    checked: Outcomes = {}
    for name, value in outputs.items():
        if is_scipy(value):
            value = ScipyDistribution(value)
        elif not isinstance(value, Distribution | Tensor):
            value = tensor_of(value, role, f'numbers or a distribution for "{name}"')
        if isinstance(value, Tensor) and value.is_complex():
            raise SimulationError(f'{role}() returned complex numbers for "{name}". Return their two parts.')
        if isinstance(value, Distribution) and not getattr(value, "batch_shape", ()):
            try:
                value = value.expand(torch.Size([count]))
            except (NotImplementedError, AttributeError):
                raise SimulationError(
                    f'{role}() returned a {type(value).__name__} with no batch shape for "{name}". '
                    "Its __init__ must call super().__init__(shape), with the batch as the first axis."
                ) from None
        shape = value.batch_shape + value.event_shape if isinstance(value, Distribution) else value.shape
        if shape[:1] != (count,):
            raise SimulationError(
                f'{role}() returned shape {tuple(shape)} for "{name}", given a batch of {count}. The first '
                "axis must be the batch; wrap a one-at-a-time function in per_sample()."
            )
        checked[name] = value
    return checked


def realize(outcome: Tensor | Distribution) -> Tensor:
    """A draw of a distribution, NaN in the rows where its arguments are invalid; a tensor as it is."""
    if isinstance(outcome, Tensor):
        return outcome.detach()
    if isinstance(outcome, Censored):
        return outcome.clip(realize(outcome.base_dist))
    try:
        return _multinomial_draw(outcome) if type(outcome) is Multinomial else unclamped(outcome).sample()
    except NotImplementedError as error:
        raise SimulationError(
            f"A {type(outcome).__name__} cannot be sampled ({error or 'it has no `sample`'}). "
            "Give it decimal numbers, not whole ones, or give the class a `sample` method."
        ) from None
    except (RuntimeError, ValueError):
        count = outcome.batch_shape[0]
        valid = torch.ones(count, dtype=torch.bool)
        for name, constraint in outcome.arg_constraints.items():
            if name in vars(outcome) and not constraints.is_dependent(constraint):
                valid &= constraint.check(getattr(outcome, name)).reshape(count, -1).all(-1).cpu()
        if isinstance(outcome, ScipyDistribution) and outcome.univariate:  # scipy's mark of invalid arguments
            valid = ~bounds_of(outcome)[0].expand(outcome.batch_shape).reshape(count, -1).isnan().any(-1)
        if valid.all():
            raise
        values = torch.zeros(outcome.batch_shape + outcome.event_shape)
        return values.index_fill(0, (~valid).nonzero()[:, 0], torch.nan)


def _multinomial_draw(multinomial: Multinomial) -> Tensor:
    """One binomial for each category, given those before it. Torch draws every single trial, however many."""
    shares = multinomial.probs.double()
    from_here_on = shares.flip(-1).cumsum(-1).flip(-1)
    chances = (shares / from_here_on.clamp(min=1e-300)).clamp(0, 1).nan_to_num(0.0)
    left, counts = torch.full_like(shares[..., 0], multinomial.total_count), []
    for chance in chances.unbind(-1)[:-1]:
        counts.append(torch.binomial(left, chance))
        left = left - counts[-1]
    valid = (shares >= 0).all(-1, keepdim=True)
    return torch.stack([*counts, left], -1).where(valid, torch.nan).to(multinomial.probs.dtype)


def describe(found: Outcomes, role: str) -> tuple[Variable, ...]:
    """The variables that ``found`` holds."""
    variables = []
    for name, outcome in found.items():
        value = realize(outcome)
        support = support_of(outcome) if isinstance(outcome, Distribution) else None
        if value.dtype == torch.bool or (support is constraints.boolean and outcome.support is support):  # type: ignore[union-attr]
            variables.append(Variable(name, tuple(value.shape[1:]), "binary"))
        elif not value.is_floating_point() or (
            getattr(support, "is_discrete", False) and not value.frac().abs().gt(0).any()
        ):
            variables.append(Variable(name, tuple(value.shape[1:]), "integer"))
        else:
            period = period_of(outcome) if role == "predict" and isinstance(outcome, Distribution) else None
            variables.append(Variable(name, tuple(value.shape[1:]), period=period))
    return tuple(variables)


def realize_all(found: Outcomes, variables: Sequence[Variable], role: str) -> Named:
    """Values for ``variables``, which ``found`` must match."""
    values = {name: realize(outcome) for name, outcome in found.items()}
    shapes = {name: tuple(value.shape[1:]) for name, value in values.items()}
    expected = {variable.name: variable.shape for variable in variables}
    if shapes != expected:
        raise SimulationError(
            f"{role}() returned the names and shapes {shapes} after the batch axis, but {expected} before. "
            "They must be the same at every stage, for every model and for every size of batch."
        )
    return values


def require_finite(values: Named, inputs: Named, role: str, where: str = "") -> None:
    """Stop at a NaN or an infinity, with the inputs that made the first one."""
    for name, value in values.items():
        bad = ~value.reshape(len(value), -1).isfinite().all(-1)
        if bad.any():
            row = int(bad.nonzero()[0])
            what = "NaN" if value[row].isnan().any() else "an infinity"
            at = ", ".join(f"{key}={_show(given[row])}" for key, given in inputs.items())
            raise SimulationError(
                f'{role}() returned {what} for "{name}" in {int(bad.sum())} of {len(bad)} simulations{where}, '
                f"first at {at}. Fix the function (a distribution's arguments must be valid too), or have "
                "it return a number that stands for a failed experiment."
            )


def _show(value: Tensor) -> str:
    numbers = ", ".join(f"{x:.{15 if value.dtype == torch.float64 else 6}g}" for x in value.flatten()[:8].tolist())
    return f"[{numbers}{', ...' if value.numel() > 8 else ''}]" if value.dim() else numbers
