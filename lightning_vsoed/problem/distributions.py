"""Distributions from torch and scipy behind one interface, with their bounds and in float64."""

import math
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    Transform,
    TransformedDistribution,
    Uniform,
    VonMises,
    constraints,
)

from ..errors import require
from ..numerics.torch_internals import validates_by_default


@contextmanager
def unvalidated() -> Iterator[None]:
    """Switch off torch's argument checks: they are slow, sync the device, and hide the cause."""
    before = validates_by_default()
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def draw_seed() -> int:
    """A seed for another library, taken from torch's stream."""
    return int(torch.randint(2**62, ()))


class Angle(Uniform):
    """A uniform prior on a circle, whose ends ``low`` and ``high`` are one point: a phase, a bearing, a time of day."""

    def __init__(self, low: float = -math.pi, high: float = math.pi) -> None:
        require(
            isinstance(low, Real) and isinstance(high, Real) and -math.inf < low < high < math.inf,
            f"Angle({low!r}, {high!r}) needs two numbers, the lower one first, such as Angle(0, 360).",
        )
        super().__init__(float(low), float(high))
        self.period = (float(low), float(high))


def is_scipy(value: Any) -> bool:
    """Whether it is a scipy distribution whose arguments are all given, of the older kind or the newer."""
    if not any(base.__module__.startswith("scipy.stats") for base in type(value).__mro__):
        return hasattr(value, "rvs") and not callable(value)
    if callable(value):  # rv_histogram(...) needs no freezing, but a bare scipy.stats.norm is surely a slip
        listed = getattr(sys.modules["scipy.stats"], str(getattr(value, "name", "")), None)
        return getattr(value, "numargs", None) == 0 and type(listed) is not type(value)
    return hasattr(value, "rvs") or hasattr(value, "icdf")


class ScipyDistribution(Distribution):
    """A ``scipy.stats`` distribution behind torch's interface."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init__(self, given: Any, batch: torch.Size | None = None) -> None:
        self.frozen = frozen = given() if callable(given) else given
        self.newer, self.univariate = not hasattr(frozen, "rvs"), hasattr(frozen, "support")
        self.simplex = type(frozen).__name__ == "dirichlet_frozen"
        self.discrete = not hasattr(frozen, "logpdf") or any(
            base.__name__ == "DiscreteDistribution" for base in type(frozen).__mro__
        )
        # Of the multivariate distributions, only the multinomial and the hypergeometric take a batch.
        by_category = next((getattr(frozen, name) for name in "pm" if hasattr(frozen, name)), None)
        if self.univariate:
            arguments = frozen.support() if self.newer else (*frozen.args, *frozen.kwds.values())
            self.own_shape, event = np.broadcast(*arguments, 0).shape, ()
        elif self.discrete and by_category is not None:
            self.own_shape = np.broadcast_shapes(np.shape(frozen.n), by_category.shape[:-1])
            event = by_category.shape[-1:]
        else:
            self.own_shape, event = (), np.shape(frozen.rvs(size=2, random_state=0))[1:]
        super().__init__(batch or torch.Size(self.own_shape), torch.Size(event), validate_args=False)

    def __repr__(self) -> str:
        if self.newer:
            return str(self.frozen)
        if self.univariate:
            return f"{self.frozen.dist.name}({self.frozen.args}, {self.frozen.kwds})"
        draws = self.frozen.rvs(size=(2, *self.own_shape), random_state=0)
        return f"{type(self.frozen).__name__}({draws.round(6)})"

    def expand(self, batch_shape: Any, _instance: Any = None) -> "ScipyDistribution":
        return ScipyDistribution(self.frozen, torch.Size(batch_shape))

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        if self.simplex:
            return constraints.simplex
        ends = self.frozen.support() if self.univariate else (0 if self.discrete else -math.inf, math.inf)
        listed = getattr(getattr(self.frozen, "dist", None), "xk", 0)  # the values of an rv_discrete may be fractions
        kind = constraints.integer_interval if self.discrete and not np.any(listed % 1) else constraints.interval
        return kind(*(torch.as_tensor(np.array(x, dtype=float)) for x in ends))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape, rng = (*sample_shape, *self.batch_shape), np.random.default_rng(draw_seed())
        if self.newer:
            values = self.frozen.sample(shape[: len(shape) - len(self.own_shape)], rng=rng)
        else:
            size = shape if self.univariate or self.own_shape else math.prod(shape)
            values = self.frozen.rvs(size=size, random_state=rng)
        return torch.as_tensor(np.asarray(values), dtype=torch.float64).reshape(*shape, *self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        density = self.frozen.logpmf if self.discrete else self.frozen.logpdf
        return _through_numpy(lambda x: density(x.T if self.simplex else x), value)

    def cdf(self, value: Tensor) -> Tensor:
        return _through_numpy(self.frozen.cdf, value)

    def survival(self, value: Tensor) -> Tensor:
        """``1 - cdf``, with all its digits in the upper tail."""
        return _through_numpy(self.frozen.ccdf if self.newer else self.frozen.sf, value)

    def icdf(self, value: Tensor) -> Tensor:
        return _through_numpy(self.frozen.icdf if self.newer else self.frozen.ppf, value)


def _through_numpy(function: Callable[[Any], Any], value: Tensor) -> Tensor:
    with np.errstate(all="ignore"):
        return torch.as_tensor(function(value.double().cpu().numpy()), device=value.device)


def support_of(distribution: Distribution) -> Any:
    """The constraint on one element or one event, or ``None`` if the distribution declares none."""
    try:
        support = distribution.support
    except NotImplementedError:
        return None
    while hasattr(support, "base_constraint"):
        support = support.base_constraint  # type: ignore[union-attr]
    return None if constraints.is_dependent(support) else support


def bounds_of(distribution: Distribution) -> tuple[Tensor, Tensor]:
    """The least and the most that each element can be, in shapes that broadcast to a sample's."""
    if callable(own := getattr(distribution, "bounds", None)):  # as a censored one has
        return own()
    if isinstance(distribution, MixtureSameFamily):
        parts, axis = distribution.component_distribution, len(distribution.batch_shape)
        low, high = (end.expand(parts.batch_shape + parts.event_shape) for end in bounds_of(parts))
        return low.amin(axis), high.amax(axis)
    if isinstance(distribution, Independent):
        return bounds_of(distribution.base_dist)
    if (
        isinstance(distribution, TransformedDistribution)
        and type(distribution).support is TransformedDistribution.support
        and all(t.domain.event_dim == 0 for t in distribution.transforms)
    ):
        # Its support is the last transform's codomain: the whole line, for a shifted Beta.
        low, high = bounds_of(distribution.base_dist)
        for transform in distribution.transforms:
            low, high = transform(low).double(), transform(high).double()
        return torch.minimum(low, high), torch.maximum(low, high)
    support = support_of(distribution)
    shares = any(support is own for own in (constraints.boolean, constraints.one_hot, constraints.simplex))
    least = 0 if shares or isinstance(support, constraints.multinomial) else -math.inf
    return (
        torch.as_tensor(getattr(support, "lower_bound", least), dtype=torch.float64),
        torch.as_tensor(getattr(support, "upper_bound", 1 if shares else math.inf), dtype=torch.float64),
    )


def period_of(distribution: Distribution) -> tuple[float, float] | None:
    """The ends of the circle that a distribution lies on, if it lies on one."""
    if isinstance(distribution, MixtureSameFamily):
        return period_of(distribution.component_distribution)
    if isinstance(distribution, Independent):
        return period_of(distribution.base_dist)
    scipy_name = getattr(getattr(getattr(distribution, "frozen", None), "dist", None), "name", None)
    if isinstance(distribution, VonMises) or scipy_name == "vonmises":
        return -math.pi, math.pi
    return distribution.period if isinstance(distribution, Angle) else None


def arguments_of(value: Any, within: tuple[int, ...] = ()) -> Iterator[Tensor | ScipyDistribution]:
    """The tensors that define a distribution, through all its parts. A tensor or one of scipy's gives itself."""
    if isinstance(value, Tensor | ScipyDistribution):
        yield value
    elif id(value) in within:  # a transform and its inverse may hold each other
        return
    elif isinstance(value, Distribution | Transform) or type(value) in (list, tuple):
        for part in value if isinstance(value, list | tuple) else vars(value).values():
            yield from arguments_of(part, (*within, id(value)))


def on_cpu(value: Any) -> Any:
    """A tensor or a distribution, moved to the CPU if it is elsewhere."""
    elsewhere = any(isinstance(x, Tensor) and not x.is_cpu for x in arguments_of(value))
    return _mapped(value, Tensor.cpu, {}) if elsewhere else value


def converted(value: Any, convert: Callable[[Tensor], Tensor]) -> Any:
    """A copy of a distribution with ``convert`` applied to its float32 tensors, through all its parts."""
    return _mapped(value, lambda tensor: convert(tensor) if tensor.dtype == torch.float32 else tensor, {})


def _mapped(value: Any, convert: Callable[[Tensor], Tensor], made: dict[int, Any]) -> Any:
    if isinstance(value, Tensor):
        return convert(value)
    if type(value) in (list, tuple):
        return type(value)(_mapped(part, convert, made) for part in value)
    if not isinstance(value, Distribution | Transform):
        return None if isinstance(value, weakref.ref) else value  # a transform's link to its inverse is a cache
    if id(value) not in made:
        made[id(value)] = object.__new__(type(value))
        vars(made[id(value)]).update({name: _mapped(part, convert, made) for name, part in vars(value).items()})
    return made[id(value)]
