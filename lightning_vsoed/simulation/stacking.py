"""One batch from what a function returned for each of several samples: numbers, arrays or distributions."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, constraints

from ..errors import SimulationError
from ..problem.distributions import ScipyDistribution, is_scipy, support_of
from ..seeding import torch_seeded


def stack(outputs: list[Any]) -> Any:
    """``outputs`` with a new first axis."""
    try:
        if isinstance(outputs[0], Mapping):
            return {name: stack([output[name] for output in outputs]) for name in outputs[0]}
        if is_scipy(outputs[0]):
            return _stack_scipy(outputs)
        if isinstance(outputs[0], Distribution):
            return _stack_torch(outputs)
        return torch.as_tensor(np.stack(outputs))
    except (KeyError, TypeError, ValueError, AttributeError):
        raise SimulationError(
            "A per_sample function must return numbers, arrays or distributions, with the same names and shapes "
            f"every time. Its first result here was {outputs[0]!r}."
        ) from None


def scipy_arguments(frozen: Any) -> dict[str, Any]:
    """The arguments of a frozen univariate distribution, all by name."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    defaults = {"loc": 0.0, "scale": 1.0} if hasattr(frozen.dist, "pdf") else {"loc": 0}
    return defaults | dict(zip(names, frozen.args, strict=False)) | frozen.kwds


class RowByRow(Distribution):
    """A batch of distributions that have no batched form. It is exact, but slow."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init__(self, rows: list[Distribution]) -> None:
        self.rows = rows
        super().__init__(torch.Size([len(rows), *rows[0].batch_shape]), rows[0].event_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        whole = all(getattr(support_of(row), "is_discrete", False) for row in self.rows)
        ends = constraints.integer_interval(-torch.inf, torch.inf) if whole else constraints.real
        return constraints.independent(ends, len(self.event_shape)) if self.event_shape else ends

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return torch.stack([row.sample(sample_shape) for row in self.rows], len(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        shape = self._extended_shape()
        value = value.expand(torch.broadcast_shapes(value.shape, shape))
        axis = value.dim() - len(shape)
        return torch.stack([row.log_prob(x) for row, x in zip(self.rows, value.unbind(axis), strict=True)], axis)


def _stack_scipy(rows: list[Any]) -> Any:
    laws = [getattr(row, "dist", None) for row in rows]
    # A law that was built from data, such as a histogram, has settings beyond its arguments.
    if all(law is not None and type(law) is type(laws[0]) and type(law).__name__.endswith("_gen") for law in laws):
        each = [scipy_arguments(row) for row in rows]
        shape = np.broadcast(*each[0].values(), 0).shape
        return rows[0].dist(**{name: np.stack([np.broadcast_to(own[name], shape) for own in each]) for name in each[0]})
    if all(type(row).__name__ == "multivariate_normal_frozen" for row in rows):
        mean, covariance = (torch.as_tensor(np.stack([getattr(row, x) for row in rows])) for x in ("mean", "cov"))
        return MultivariateNormal(mean, covariance)
    return RowByRow([ScipyDistribution(row) for row in rows])


def _stack_torch(rows: list[Distribution]) -> Distribution:
    """By stacking their tensors, if that gives the same densities; a class may lay them out in its own way."""
    try:
        with torch_seeded("stack"):
            stacked, values = _stacked(rows), torch.stack([row.sample() for row in rows])
        found = stacked.log_prob(values)
        if all(found[i].allclose(rows[i].log_prob(values[i]), 1e-4, 1e-4, equal_nan=True) for i in (0, -1)):
            return stacked
    except (RuntimeError, ValueError, TypeError, KeyError, IndexError, NotImplementedError):
        pass
    return RowByRow(rows)


def _stacked(parts: list[Any]) -> Any:
    first = parts[0]
    if any(type(part) is not type(first) for part in parts):
        raise TypeError("they are of different classes")
    if isinstance(first, Tensor):
        return torch.stack(parts)
    if not isinstance(first, Distribution):
        if any(part != first for part in parts):
            raise ValueError("they differ in more than their tensors")
        return first
    whole, made = copy.copy(first), {}
    for name, value in vars(first).items():  # two names for one tensor must remain so
        if id(value) not in made or not isinstance(value, Tensor):
            made[id(value)] = _stacked([vars(part)[name] for part in parts])
        vars(whole)[name] = made[id(value)]
    Distribution.__init__(whole, torch.Size([len(parts), *first.batch_shape]), first.event_shape, validate_args=False)
    return whole
