"""Results that are known only to lie beyond a limit: an assay's "<2", or a timer that ran out."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, constraints

from ..errors import InputError, require
from ..numerics.densities import log_density
from .distributions import ScipyDistribution, bounds_of, converted, is_scipy, support_of, unvalidated
from .tails import log_tail


class Censored(Distribution):
    """An observation that is measured only between two limits. Beyond one, its likelihood is that tail's mass.

    A censored result stands as its limit, in draws and in ``log_prob``. A count can equal its limit and still be
    measured, so there it stands as the next whole number beyond: 101 for ">100".

    Args:
        distribution: What would be observed with no limits, from torch or scipy. The elements of an array must be
            independent.
        below: Results under this are reported as ``"<below"``. It is a number, or an array that broadcasts with
            the results, in which ``-inf`` is no limit. It may follow the design or the context.
        above: The same for results over it.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init__(self, distribution: Any, below: Any = None, above: Any = None) -> None:
        base = ScipyDistribution(distribution) if is_scipy(distribution) else distribution
        while isinstance(base, Independent):
            base = base.base_dist
        if not isinstance(base, Distribution) or base.event_shape:
            raise InputError(
                f"Censored needs a distribution of single numbers, such as Normal(mean, sd), not a "
                f"{type(distribution).__name__}. Give a batch of them for an array."
            )
        require(below is not None or above is not None, "Censored needs a limit: give below=, above= or both.")
        self.below, self.above = _as_limit(below, "below"), _as_limit(above, "above")
        shapes = [limit.shape for limit in (self.below, self.above) if limit is not None]
        try:
            shape = torch.Size(np.broadcast_shapes(base.batch_shape, *shapes))
        except ValueError:
            raise InputError(
                f"The limits of Censored have shape {', '.join(str(tuple(x)) for x in shapes)}, which does not "
                f"broadcast with the distribution's {tuple(base.batch_shape)}."
            ) from None
        if self.below is not None and self.above is not None:
            require((self.below < self.above).all(), "In Censored, below= must be less than above=.")
        self.base_dist = base if base.batch_shape == shape else base.expand(shape)
        self.discrete = getattr(support_of(base), "is_discrete", False)
        super().__init__(shape, validate_args=False)

    def __repr__(self) -> str:
        return f"Censored({self.base_dist}, below={self.below}, above={self.above})"

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Censored":
        return Censored(self.base_dist.expand(torch.Size(batch_shape)), self.below, self.above)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.integer_interval(-math.inf, math.inf) if self.discrete else constraints.real

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The least and the most value that has a likelihood. Any value beyond a limit counts as censored."""
        low, high = bounds_of(self.base_dist)
        least, most = (self.clip(end) for end in (low, high))
        if self.below is not None:
            least = least.where(low > self._stand_in(False).to(low), -math.inf)
        if self.above is not None:
            most = most.where(high < self._stand_in(True).to(high), math.inf)
        return least, most

    def clip(self, values: Tensor) -> Tensor:
        """What is recorded for the uncensored ``values``."""
        values = values if values.is_floating_point() else values.double()
        if self.below is not None:
            values = values.maximum(self._stand_in(False).to(values))
        return values if self.above is None else values.minimum(self._stand_in(True).to(values))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.clip(self.base_dist.sample(torch.Size(sample_shape)))

    def log_prob(self, value: Tensor) -> Tensor:
        value = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
        with unvalidated():
            terms = log_density(self.base_dist, value)
            for upper, limit in ((False, self.below), (True, self.above)):
                if limit is not None and (beyond := _is_beyond(value, self._stand_in(upper), upper)).any():
                    terms = torch.where(beyond, self.log_mass_above if upper else self.log_mass_below, terms)
        return terms

    @functools.cached_property
    def log_mass_below(self) -> Tensor:
        """The log probability of a result under the lower limit, in float64."""
        return self._log_tail(self._stand_in(False), False)

    @functools.cached_property
    def log_mass_above(self) -> Tensor:
        """The same over the upper limit."""
        return self._log_tail(self._stand_in(True) - int(self.discrete), True)

    def _log_tail(self, point: Tensor, upper: bool) -> Tensor:
        try:
            with unvalidated():
                return log_tail(converted(self.base_dist, Tensor.double), point.double(), upper)
        except NotImplementedError:
            raise InputError(
                f"Censored needs the mass beyond a limit, but {type(self.base_dist).__name__} has no `cdf`. "
                "Give the class one, or use its counterpart in scipy.stats."
            ) from None

    def _stand_in(self, upper: bool) -> Tensor:
        limit = self.above if upper else self.below
        assert limit is not None
        if not self.discrete:
            return limit
        return limit.floor() + 1 if upper else limit.ceil() - 1


def censored_within(outcome: Any) -> Censored | None:
    """An outcome itself or what ``Independent`` wraps, if that is censored."""
    while isinstance(outcome, Independent):
        outcome = outcome.base_dist
    return outcome if isinstance(outcome, Censored) else None


def _as_limit(given: Any, name: str) -> Tensor | None:
    if given is None:
        return None
    try:
        limit = given if isinstance(given, Tensor) else torch.from_numpy(np.array(given, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"In Censored, {name} is {repr(given)[:60]}. Give a number.") from None
    require(limit.dim() or not limit.isnan(), f"In Censored, {name} is NaN. Give a number, or leave it out.")
    return limit if limit.is_floating_point() else limit.double()


def _is_beyond(value: Tensor, limit: Tensor, upper: bool) -> Tensor:
    """A limit of 0.1 is another number in float32, which may have held either the limit or the value."""
    if torch.float32 in (value.dtype, limit.dtype):
        value, limit = value.float(), limit.to(value.device, torch.float32)
    else:
        value, limit = value.double(), limit.to(value.device)
    return (value >= limit if upper else value <= limit) | (value == limit.float())
