"""Observations under several names that depend on each other, such as a choice and its response time.

``observe`` returns one distribution for each name, and their product is the likelihood. Where that does not hold, it
returns the :class:`JointPart` of a :class:`JointResults` for each, next to each other and in the order of the columns.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints


class JointResults(Distribution):
    """A distribution of events ``[columns]``, whose ``log_prob`` integrates out each column that is NaN."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, rows: int, columns: int) -> None:
        super().__init__(torch.Size([rows]), torch.Size([columns]), validate_args=False)
        # A tensor among the attributes would be taken for one of the distribution's arguments.
        self._last_draw: dict[torch.Size, Tensor] = {}
        self._served: set[int] = set()

    def marginal_cdf(self, column: int, value: Tensor) -> Tensor:
        raise NotImplementedError

    def part_of_draw(self, start: int, stop: int, shape: torch.Size) -> Tensor:
        """Some columns of a draw. Parts that are sampled in turn, once each, get parts of the same draw."""
        if start in self._served or shape not in self._last_draw:
            self._last_draw, self._served = {shape: self.sample(shape)}, set()
        self._served.add(start)
        return self._last_draw[shape][..., start:stop]


class JointPart(Distribution):
    """The columns of ``joint`` from ``start`` on that make up one observation of ``shape``."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init__(self, joint: JointResults, start: int, shape: tuple[int, ...], support: Any) -> None:
        self.joint, self.start, self.stop, self._support = joint, start, start + math.prod(shape), support
        super().__init__(joint.batch_shape, torch.Size(shape), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return self._support

    @property
    def mean(self) -> Tensor:
        return self.joint.mean[:, self.start : self.stop].reshape(self._extended_shape())

    @property
    def variance(self) -> Tensor:
        return self.joint.variance[:, self.start : self.stop].reshape(self._extended_shape())

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size(sample_shape)
        return self.joint.part_of_draw(self.start, self.stop, shape).reshape(self._extended_shape(shape))

    def cdf(self, value: Tensor) -> Tensor:
        if self.event_shape:
            raise NotImplementedError
        return self.joint.marginal_cdf(self.start, value)

    def log_prob(self, value: Tensor) -> Tensor:
        own = value.reshape(*value.shape[: value.dim() - len(self.event_shape)], -1)
        own = own if own.is_floating_point() else own.double()
        others = (self.start, self.joint.event_shape[0] - self.stop)
        return self.joint.log_prob(torch.nn.functional.pad(own, others, value=math.nan))
