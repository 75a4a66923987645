"""The coordinates in which particles move, and the prior's density in them.

Half-lines are on a log scale. Intervals and simplices (less their last share) keep their own scale, on
which straight ridges stay straight; a step out of one is refused. Points are ``[batch, size, count]`` in float64.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..numerics.transforms import from_line, to_line
from ..problem.variables import Variable, from_indices, to_indices, unpack, width
from ..seeding import seeded
from .likelihood import ModelLikelihood

LARGEST_LOG = 700.0  # its exponential is still finite in float64
MOMENT_DRAWS = 2**15  # of the prior: some tens for each entry of a covariance of 50 unknowns


class Coordinates:
    """For one model's parameters and nuisance."""

    def __init__(self, likelihood: ModelLikelihood) -> None:
        model = likelihood.model
        self.likelihood, self.variables = likelihood, likelihood.variables
        self.sizes = [v.size - (v.kind == "simplex") for v in self.variables]
        self.size, self.of_interest = sum(self.sizes), sum(self.sizes[: len(model.prior.variables)])
        self.columns_of_interest = width(model.prior.variables)
        factors = model.prior.factors + model.nuisance.factors
        rows = [
            (low, high, v.discrete, v.name in model.nuisance.irregular, [v.name in f for f in factors].index(True))
            for v, size in zip(self.variables, self.sizes, strict=True)
            for low, high in _ends(v)[:size]
        ]
        table = torch.tensor(rows, dtype=torch.float64).view(-1, 5, 1)
        self.low, self.high = table[:, 0], table[:, 1]
        #: Which coordinates are whole numbers, and which have no density and change only by being drawn afresh.
        self.whole, self.fixed = table[:, 2].bool(), table[:, 3].bool()
        self.smooth = ~self.whole & ~self.fixed
        #: Coordinates with different numbers here are independent under the prior.
        self.factor, self.factors = table[:, 4, 0].long(), len(factors)
        #: The coordinates that are on a log scale, and the ends of their half-lines.
        self.logs = ((self.low.isfinite() != self.high.isfinite()) & self.smooth).nonzero()[:, 0]
        self.half_lines = self.low[self.logs], self.high[self.logs]
        self.low[self.logs], self.high[self.logs] = -LARGEST_LOG, LARGEST_LOG
        self.low[self.fixed], self.high[self.fixed] = -math.inf, math.inf
        self.has_simplex = any(v.kind == "simplex" for v in self.variables)

    def from_prior(self, count: int) -> Tensor:
        """``[1, size, count]``."""
        return self.points(self.likelihood.prior_draws(count)[None])

    @cached_property
    def prior_moments(self) -> tuple[Tensor, Tensor]:
        """The mean ``[size, 1]`` of the prior's points, and the Cholesky factor of their covariance."""
        with seeded("prior moments"):
            points = self.from_prior(MOMENT_DRAWS)[0]
        return points.mean(1, keepdim=True), torch.linalg.cholesky_ex(points.cov()).L

    def points(self, draws: Tensor) -> Tensor:
        """From ``[batch, count, width]``."""
        points = to_indices(self.variables, draws).mT.clone(memory_format=torch.contiguous_format)
        if self.has_simplex:
            parts = points.split([v.size for v in self.variables], 1)
            own = zip(self.variables, parts, strict=True)
            points = torch.cat([(x / x.sum(1, True))[:, :-1] if v.kind == "simplex" else x for v, x in own], 1)
        points[:, self.logs] = to_line(points[:, self.logs], *self.half_lines)[0]
        return points

    def draws(self, points: Tensor) -> Tensor:
        """To ``[batch, count, width]``."""
        if len(self.logs):
            points = points.index_copy(1, self.logs, from_line(points[:, self.logs], *self.half_lines))
        if self.has_simplex:
            parts = list(points.split(self.sizes, 1))
            for i, variable in enumerate(self.variables):
                if variable.kind == "simplex":
                    parts[i] = torch.cat([parts[i], 1 - parts[i].sum(1, True)], 1).clamp_(min=1e-37)
            points = torch.cat(parts, 1)
        return from_indices(self.variables, points.mT)

    def inside(self, points: Tensor) -> Tensor:
        """``[batch, count]``."""
        inside = ((points >= self.low) & (points <= self.high)).all(1)
        for variable, part in zip(self.variables, points.split(self.sizes, 1), strict=True) if self.has_simplex else ():
            inside &= variable.kind != "simplex" or part.sum(1) <= 1
        return inside

    def log_jacobian(self, points: Tensor) -> Tensor:
        """What turns a log density of the draws into one of the points, ``[batch, count]``."""
        return points[:, self.logs].sum(1)

    def log_prior(self, points: Tensor, draws: Tensor) -> Tensor:
        """Of the points, ``[batch, count]``, without the ``fixed`` coordinates."""
        return self.log_factors(points, draws).sum(1)

    def log_factors(self, points: Tensor, draws: Tensor) -> Tensor:
        """The same for each independent factor of the prior, ``[batch, factors, count]``."""
        model, terms = self.likelihood.model, points.new_zeros(len(points), self.factors, points.shape[2])
        values = {name: x.flatten(0, 1) for name, x in unpack(self.variables, draws).items()}
        for factor, own in enumerate(model.prior.log_probs(values) + model.nuisance.log_probs(values)):
            if own is not None:
                terms[:, factor] = own.view(len(points), -1)
        terms.index_add_(1, self.factor[self.logs], points[:, self.logs])
        return terms.nan_to_num_(-math.inf, -math.inf, -math.inf)


def _ends(variable: Variable) -> list[list[float]]:
    """The bounds of each column. An angle on the whole line stays on one turn."""
    if variable.period and variable.low[0] is None:
        return [list(variable.period)] * variable.size
    return torch.stack(variable.indexed().bounds(), 1).tolist()
