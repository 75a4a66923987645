"""The distributions of a result under many parameter draws, in the forms that inference needs.

One covers ``groups`` cases (a history, or a history and a candidate design) of ``count`` draws
each. Its tensors are ``[groups, columns, count]``: the long axis is last, where arithmetic is fast.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Binomial,
    Distribution,
    Independent,
    MultivariateNormal,
    Normal,
)

from ..numerics.densities import COUNTS, log_density, log_mass
from ..numerics.transforms import HALF_LOG_2PI
from ..problem.dependent import JointPart, JointResults
from ..problem.distributions import bounds_of, support_of
from .coupling import coupled_sample, even_normals

OUTCOMES = 64  # the most that are summed over in closed form
IMPOSSIBLE = -1e9  # a log-likelihood at or below this stands for none


class Output(NamedTuple):
    """One named observation, with a flat batch of ``groups * count``."""

    distribution: Distribution
    shape: tuple[int, ...]
    dtype: torch.dtype  # of the values that its log_prob takes


class ObservationDistribution(ABC):
    groups: int
    count: int
    columns: int

    @abstractmethod
    def log_prob(self, results: Tensor, graded: bool = False) -> Tensor:
        """``[nodes, groups, columns, count or 1] -> [nodes, groups, count]``. A NaN is a lost reading.

        Outside a support it is -inf. If ``graded``, it is instead ``IMPOSSIBLE`` or less, and falls with the
        distance, which leads tempering to the draws that fit.
        """

    @abstractmethod
    def ceiling(self) -> float:
        """The highest that ``log_prob`` can be under any parameters, or inf if that is not known."""

    @abstractmethod
    def draw(self, strict: bool = True) -> Tensor:
        """A result for each draw, with the same noise in every group."""

    @abstractmethod
    def moments(self, drawn: Tensor) -> tuple[Tensor, Tensor]:
        """Means and variances. Where a distribution has none, a result ``drawn`` from it and zero."""

    def probabilities(self) -> Tensor | None:
        """``[outcomes, groups, count]``, if the outcomes are few."""
        return None


def joint_distribution(outputs: Sequence[Output], groups: int, count: int) -> ObservationDistribution:
    """The distribution of independent outputs side by side."""
    plain = []
    for distribution, *rest in outputs:
        if isinstance(distribution, JointPart):  # the first of those that share a distribution stands for them all
            if not distribution.start:
                plain.append(Output(distribution.joint, tuple(distribution.joint.event_shape), rest[1]))  # type: ignore[arg-type]
            continue
        while type(distribution) is Independent:
            distribution = distribution.base_dist
        plain.append(Output(distribution, *rest))  # type: ignore[arg-type]
    normals = [output.distribution for output in plain if type(output.distribution) is Normal]
    if len(normals) < len(plain):
        return General(plain, groups, count)
    loc = _side_by_side([normal.loc for normal in normals], groups, count)
    if any(normal.scale.stride(0) for normal in normals):
        return Gaussian(loc, _side_by_side([normal.scale for normal in normals], groups, count))
    return Gaussian(loc, _side_by_side([normal.scale[:1] for normal in normals], 1, 1))


def _side_by_side(parts: Sequence[Tensor], groups: int, count: int) -> Tensor:
    columns = [part.reshape(groups, count, -1).mT for part in parts]
    return torch.cat(columns, 1) if len(columns) > 1 else columns[0].contiguous()


class Gaussian(ObservationDistribution):
    """Independent normals. ``scale`` may be ``[1, columns, 1]``."""

    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        self.loc, self.scale = loc, scale
        self.groups, self.columns, self.count = loc.shape

    def log_prob(self, results: Tensor, graded: bool = False) -> Tensor:
        lost = results.isnan()
        peak = -HALF_LOG_2PI - self.scale.log()
        if len(results) > 1 and self.columns > 2 and results.shape[-1] == 1:
            return self._by_products(results[..., 0]) + peak.sum(1).float()
        z = (self.loc - results.to(self.loc.dtype)).mul_(math.sqrt(0.5) / self.scale)
        terms = torch.addcmul(peak, z, z, value=-1)
        terms = terms.masked_fill_(lost, 0.0) if lost.any() else terms
        return terms.sum(2) if self.columns > 1 else terms[:, :, 0]

    def ceiling(self) -> float:
        return float((-HALF_LOG_2PI - self.scale.log()).sum()) if self.scale.shape[::2] == (1, 1) else math.inf

    def _by_products(self, results: Tensor) -> Tensor:
        """Minus half of the squared distances, multiplied out. It cancels, so it needs float64."""
        centre = self.loc[..., :1].double()
        loc, results = self.loc - centre, results.transpose(0, 1) - centre.mT
        precision = self.scale.double().square().reciprocal()
        pulled = loc * precision
        squares = results.square() @ precision + (pulled * loc).sum(1, keepdim=True)
        return torch.baddbmm(squares, results, pulled, beta=-0.5).transpose(0, 1).float()

    def draw(self, strict: bool = True) -> Tensor:
        return self.loc + self.scale * even_normals(self.columns, self.count).to(self.loc.device)

    def moments(self, drawn: Tensor) -> tuple[Tensor, Tensor]:
        return self.loc, self.scale.double().square()


class General(ObservationDistribution):
    """Any distributions."""

    def __init__(self, outputs: list[Output], groups: int, count: int) -> None:
        self.outputs, self.groups, self.count = outputs, groups, count
        self.sizes = [math.prod(output.shape) for output in outputs]
        self.columns = sum(self.sizes)

    def log_prob(self, results: Tensor, graded: bool = False) -> Tensor:
        terms = [self._one(*pair, graded) for pair in zip(self.outputs, results.split(self.sizes, 2), strict=True)]
        return sum(terms[1:], terms[0])

    def ceiling(self) -> float:
        total = 0.0
        for output in self.outputs:
            if type(output.distribution) is Normal:
                total += joint_distribution([output], self.groups, self.count).ceiling()
            elif not getattr(support_of(output.distribution), "is_discrete", False):
                return math.inf
        return total

    def _one(self, output: Output, results: Tensor, graded: bool) -> Tensor:
        distribution, nodes = output.distribution, len(results)
        if isinstance(distribution, JointResults):  # it integrates out lost readings by itself
            value = results.mT.expand(-1, -1, self.count, -1).reshape(nodes, -1, *output.shape)
            return distribution.log_prob(value).view(nodes, self.groups, self.count)
        lost = results.isnan()
        some = bool(lost.any())
        results = results.nan_to_num(0.0) if some else results
        if type(distribution) in COUNTS:  # their formulas can share the work on a result between the draws
            terms = log_mass(distribution, results, lambda x: _side_by_side([x], self.groups, self.count))
        else:
            value = results.to(output.dtype).mT.expand(-1, -1, self.count, -1).reshape(nodes, -1, *output.shape)
            if some and type(distribution) is MultivariateNormal:
                return _marginal(distribution, value, lost.mT.expand(-1, -1, self.count, -1)).view(
                    nodes, -1, self.count
                )
            terms = log_density(distribution, value)
            terms = _graded(distribution, value, terms) if graded else terms
            terms = terms.reshape(nodes, self.groups, self.count, -1).mT
            # Columns with a joint distribution are lost together.
            lost = lost.unflatten(2, (terms.shape[2], -1)).any(3) if some else lost
        terms = terms.masked_fill(lost, 0.0) if some else terms
        return terms.sum(2) if terms.shape[2] > 1 else terms[:, :, 0]

    def draw(self, strict: bool = True) -> Tensor:
        drawn = [coupled_sample(output.distribution, self.groups, strict) for output in self.outputs]
        return _side_by_side([x if x.is_floating_point() else x.double() for x in drawn], self.groups, self.count)

    def moments(self, drawn: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = [], []
        for output, own in zip(self.outputs, drawn.split(self.sizes, 1), strict=True):
            try:
                both = output.distribution.mean, output.distribution.variance
                mean, variance = (_side_by_side([x], self.groups, self.count) for x in both)
            except NotImplementedError:
                mean, variance = own, torch.zeros_like(own)
            known = (mean + variance).isfinite()
            means.append(mean.where(known, own))
            variances.append(variance.where(known, 0.0).double())
        return torch.cat(means, 1), torch.cat(variances, 1)

    def probabilities(self) -> Tensor | None:
        sizes = [_outcomes(output.distribution) for output in self.outputs]
        if not all(sizes) or math.prod(n**size for n, size in zip(sizes, self.sizes, strict=True)) > OUTCOMES:
            return None
        table = None
        for distribution, _, _ in self.outputs:
            if type(distribution) is Bernoulli:
                each = torch.stack([1 - distribution.probs, distribution.probs])
            else:
                each = distribution.log_prob(distribution.enumerate_support(expand=False)).exp()
            for own in each.reshape(len(each), self.groups, self.count, -1).unbind(-1):
                table = own if table is None else (table[:, None] * own).flatten(0, 1)
        return table


def _outcomes(distribution: Distribution) -> int:
    """How many values it can take, or 0 if they cannot be listed."""
    if type(distribution) is Bernoulli:
        return 2
    if isinstance(distribution, Binomial):
        trials = distribution.total_count
        return 0 if any(trials.stride()) else int(trials.flatten()[0]) + 1
    return len(distribution.enumerate_support(expand=False)) if distribution.has_enumerate_support else 0


def _graded(distribution: Distribution, value: Tensor, terms: Tensor) -> Tensor:
    """``terms``, with each -inf replaced by a number that falls with the distance of ``value`` from the support."""
    if not (outside := terms == -math.inf).any():
        return terms
    low, high = (end.to(value.device) for end in bounds_of(distribution))
    distance = torch.maximum(low - value, value - high).nan_to_num(0.0).clamp(min=0) / (1e-9 * value.abs() + 1e-30)
    return terms.where(~outside, IMPOSSIBLE * (1 + distance.log1p().reshape(*terms.shape, -1).sum(-1)))


def _marginal(normal: MultivariateNormal, value: Tensor, lost: Tensor) -> Tensor:
    """Each lost column is replaced by a standard normal at its peak, whose density is then taken out."""
    lost = lost.reshape(value.shape)
    unit = torch.eye(value.shape[-1], dtype=value.dtype, device=value.device)
    covariance = unit.where(lost[..., None] | lost[..., None, :], normal.covariance_matrix)
    terms = MultivariateNormal(normal.loc.where(~lost, value), covariance).log_prob(value) + HALF_LOG_2PI * lost.sum(-1)
    return terms.masked_fill(lost.all(-1), 0.0).reshape(*value.shape[:2], -1).sum(-1)
