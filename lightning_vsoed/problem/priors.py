"""Independent named priors, from ``torch.distributions`` or frozen ``scipy.stats``."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, constraints

from ..errors import InputError, require
from ..seeding import seeded
from .variables import Named, Variable


@contextmanager
def unvalidated() -> Iterator[None]:
    """Switch off torch's argument checks: they are slow, sync the device, and hide the cause."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def draw_seed() -> int:
    """A seed for another library, taken from torch's stream."""
    return int(torch.randint(2**62, ()))


def is_scipy(value: object) -> bool:
    return hasattr(value, "rvs") and not callable(value)


class ScipyDistribution(Distribution):
    """A frozen ``scipy.stats`` distribution behind torch's interface."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        self.univariate = hasattr(frozen, "support")
        self.simplex = type(frozen).__name__ == "dirichlet_frozen"
        if self.univariate:
            batch, event = np.broadcast(*frozen.args, *frozen.kwds.values(), 0).shape, ()
        else:
            batch, event = (), np.shape(frozen.rvs(size=2, random_state=0))[1:]
        super().__init__(torch.Size(batch), torch.Size(event), validate_args=False)

    def __repr__(self) -> str:
        if self.univariate:
            return f"{self.frozen.dist.name}({self.frozen.args}, {self.frozen.kwds})"
        return f"{type(self.frozen).__name__}({self.frozen.rvs(size=2, random_state=0).round(6)})"

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        if not hasattr(self.frozen, "logpdf"):
            return constraints.integer_interval(-math.inf, math.inf)
        if self.univariate:
            return constraints.interval(*(torch.as_tensor(x) for x in self.frozen.support()))
        return constraints.simplex if self.simplex else constraints.real

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        size = tuple(shape) if self.univariate else math.prod(sample_shape)
        values = self.frozen.rvs(size=size, random_state=np.random.default_rng(draw_seed()))
        return torch.as_tensor(np.asarray(values), dtype=torch.float64).reshape(shape)

    def log_prob(self, value: Tensor) -> Tensor:
        array = value.double().cpu().numpy()
        density = getattr(self.frozen, "logpdf", None) or self.frozen.logpmf
        return torch.as_tensor(density(array.T if self.simplex else array), device=value.device)


class Prior:
    """Independent distributions by name. Samples are drawn on the CPU."""

    def __init__(self, distributions: Mapping[str, Any] | None, role: str) -> None:
        require(
            distributions is None or isinstance(distributions, Mapping),
            f'{role} must be a dict of distributions, such as {{"rate": LogNormal(0.0, 1.0)}}.',
        )
        self.distributions: dict[str, Distribution] = {}
        for name, given in (distributions or {}).items():
            distribution = ScipyDistribution(given) if is_scipy(given) else given
            require(
                isinstance(distribution, Distribution),
                f'{role}["{name}"] is {given!r}. Give a torch distribution, such as '
                "Normal(0.0, 1.0), or a frozen scipy one, such as scipy.stats.norm(0, 1).",
            )
            self.distributions[name] = distribution
        self.variables = tuple(_describe(*item) for item in self.distributions.items())
        with seeded("prior"):
            self.dtypes = {name: d.sample((2,)).dtype for name, d in self.distributions.items()}

    def sample(self, count: int) -> Named:
        """``{name: [count, *shape]}``."""
        return {name: d.sample((count,)).cpu() for name, d in self.distributions.items()}

    def log_prob(self, values: Mapping[str, Tensor], count: int) -> Tensor:
        """The joint log density, ``[count]``."""
        total = torch.zeros(count, dtype=torch.float64)
        for variable, distribution in zip(self.variables, self.distributions.values(), strict=True):
            value = values[variable.name]
            if variable.kind == "real":
                # Rounding can put a sample on the open end of its support.
                low, high = (
                    torch.tensor([default if x is None else x for x in bounds]).to(value).view(variable.shape)
                    for bounds, default in ((variable.low, -math.inf), (variable.high, math.inf))
                )
                value = value.clamp(torch.nextafter(low, high), torch.nextafter(high, low))
            if count:
                total += distribution.log_prob(value).reshape(count, -1).sum(-1)
        return total

    def fingerprint(self) -> dict[str, str]:
        """Text that changes when a prior does."""
        return {name: _spell(distribution) for name, distribution in self.distributions.items()}


def _spell(value: Any) -> str:
    if isinstance(value, Tensor):
        return str([float(f"{x:.6g}") for x in value.flatten().tolist()])
    if isinstance(value, list | tuple):
        return ", ".join(map(_spell, value))
    if isinstance(value, ScipyDistribution) or not hasattr(value, "__dict__"):
        return repr(value)
    parts = {key: part for key, part in vars(value).items() if not key.startswith("_")}
    if "logits" in parts and "probs" in parts:  # one is cached from the other on first use
        parts = {"probs": parts["probs"]}
    return f"{type(value).__name__}({', '.join(f'{k}={_spell(v)}' for k, v in sorted(parts.items()))})"


def _describe(name: str, distribution: Distribution) -> Variable:
    shape = tuple(distribution.batch_shape + distribution.event_shape)
    support = _support(distribution)
    if support.is_discrete:
        return Variable(name, shape, "integer")
    if support is constraints.simplex:
        return Variable(name, shape, "simplex")
    size = Variable(name, shape).size
    ends = []
    for end, reduce in zip(_bounds(distribution), (torch.amin, torch.amax), strict=True):
        if end.dim() > len(shape):  # a mixture has a bound for each component
            end = reduce(end, tuple(range(end.dim() - len(shape))))
        ends.append(tuple(x if math.isfinite(x) else None for x in end.expand(shape).reshape(size).tolist()))
    for low, high in zip(*ends, strict=True):
        if low is not None and high is not None and not low < high:
            raise InputError(f'The prior of "{name}" has the empty range {low:g} to {high:g}.')
    return Variable(name, shape, "real", *ends)


def _support(distribution: Distribution) -> Any:
    support = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint  # type: ignore[union-attr]
    return support


def _bounds(distribution: Distribution) -> tuple[Tensor, Tensor]:
    if hasattr(distribution, "base_dist") and not isinstance(distribution, TransformedDistribution):
        return _bounds(distribution.base_dist)  # Independent
    if type(distribution) is TransformedDistribution:
        # Its support is the last transform's codomain: the whole line, for a shifted Beta.
        low, high = _bounds(distribution.base_dist)
        for transform in distribution.transforms:
            low, high = transform(low), transform(high)
        return torch.minimum(low, high), torch.maximum(low, high)
    support = _support(distribution)
    return (
        torch.as_tensor(getattr(support, "lower_bound", -math.inf), dtype=torch.float64),
        torch.as_tensor(getattr(support, "upper_bound", math.inf), dtype=torch.float64),
    )
