"""The law that is learned from draws: a mixture, each of whose components is normal on the columns' scales.

A count, or a value at a limit, stands for an interval of the normal variable. A category has its own probabilities
in each component. So columns depend on each other through the component, and through a regression of each normal
variable on the residuals of earlier ones.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..problem.dependent import JointResults
from .scales import LINEAR, Scale

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
FAR = 1e4  # stands for the infinite end of an interval
LEAST_SD = 1e-4  # on the standardized scale; float32 resolves little more
NARROW = 0.02  # the mass of an interval of fewer standard deviations is its density times its width
#: Gauss-Hermite nodes and weights for a standard normal.
QUADRATURE = ((-math.sqrt(3), 1 / 6), (0.0, 2 / 3), (math.sqrt(3), 1 / 6))
CHUNK = 2**17  # values times components at a time, so that the temporaries stay in the cache
FULL_COVARIANCE = 10  # columns up to which each is regressed on all the earlier ones


@dataclass(frozen=True)
class ResultColumn:
    """One number of a result. What would lie beyond ``floor`` or ``ceiling`` is observed there."""

    kind: Literal["real", "count", "category"]
    scale: Scale = LINEAR
    levels: int = 0  # of a category
    floor: float | None = None
    ceiling: float | None = None

    @property
    def has_intervals(self) -> bool:
        return self.kind == "count" or self.floor is not None or self.ceiling is not None

    @property
    def bounds(self) -> tuple[float, float]:
        low, high = (0, self.levels - 1) if self.kind == "category" else self.scale.bounds
        return low if self.floor is None else self.floor, high if self.ceiling is None else self.ceiling

    def encode(self, values: Tensor, intervals: bool) -> list[Tensor]:
        """The value on its scale; the log slope, which is -inf if it is impossible; and the ends of its interval."""
        low, high = self.bounds
        if self.kind == "category":
            code = values.round().clamp(low, high)
            log_slope = torch.zeros_like(values).masked_fill(code != values, -math.inf)
            return [code, log_slope, code, code] if intervals else [code, log_slope]
        scaled, log_slope = self.scale.forward(values), self.scale.log_slope(values)
        if (low, high) != (-math.inf, math.inf):
            slack = 1e-6 * max((abs(end) for end in (self.floor, self.ceiling) if end is not None), default=0.0)
            log_slope = log_slope.masked_fill((values < low - slack) | (values > high + slack), -math.inf)
        if not intervals:
            return [scaled, log_slope]
        lower, upper = (self.scale.forward(values + x) if self.kind == "count" else scaled for x in (-0.5, 0.5))
        # A limit may have come through float32.
        if self.floor is not None:
            lower = lower.masked_fill(values <= self.floor + 2e-7 * abs(self.floor), -FAR)
        if self.ceiling is not None:
            upper = upper.masked_fill(values >= self.ceiling - 2e-7 * abs(self.ceiling), FAR)
        return [scaled, log_slope, lower, upper]

    def decode(self, scaled: Tensor) -> Tensor:
        values = self.scale.inverse(scaled)
        values = values.round() if self.kind == "count" else values
        return values.clamp(*self.bounds) if self.has_intervals else values


class Components(NamedTuple):
    """A network's outputs by their meaning."""

    log_weight: Tensor  # [components, rows]
    mean: Tensor  # [normal columns, components, rows]
    sd: Tensor  # the same
    slopes: Tensor  # [regressors, normal columns, components, rows]
    log_chances: list[Tensor]  # [levels, components, rows] for each category

    def of_rows(self, rows: slice) -> "Components":
        log_weight, mean, sd, slopes = (x[..., rows] for x in self[:4])
        return Components(log_weight, mean, sd, slopes, [x[..., rows] for x in self.log_chances])


@dataclass(frozen=True)
class MixtureForm:
    """The structure of the law, which says how to read a network's outputs ``[size, rows]``."""

    columns: tuple[ResultColumn, ...]
    components: int = 1
    correlated: bool = False

    @cached_property
    def normal(self) -> list[int]:
        return [i for i, column in enumerate(self.columns) if column.kind != "category"]

    @cached_property
    def categories(self) -> list[int]:
        return [i for i, column in enumerate(self.columns) if column.kind == "category"]

    @cached_property
    def regressors(self) -> Tensor:
        """``[regressors, column, earlier column]``: the sums of earlier residuals that a column is regressed on.

        Among many columns these are the last two, as along a path, and the mean of all, as under a shared effect.
        """
        size = len(self.normal)
        lags = range(1, 1 if not self.correlated else size if size <= FULL_COVARIANCE else 3)
        matrices = [torch.diag(torch.ones(size - lag), -lag) for lag in lags]
        if self.correlated and size > FULL_COVARIANCE:
            matrices.append(F.normalize(torch.ones(size, size).tril(-1), p=1, dim=1))
        return torch.stack(matrices) if matrices else torch.zeros(0, size, size)

    @cached_property
    def sizes(self) -> list[int]:
        """The outputs for each component: means, log deviations, slopes, each category's logits, and the weight."""
        normal, logits = len(self.normal), [self.columns[i].levels - 1 for i in self.categories]
        return [normal, normal, len(self.regressors) * normal, *logits, int(self.components > 1)]

    def read(self, outputs: Tensor) -> Components:
        mean, log_sd, slopes, *logits, weight = outputs.unflatten(0, (-1, self.components)).split(self.sizes)
        log_weight = weight[0].log_softmax(0) if len(weight) else outputs.new_zeros(1, outputs.shape[1])
        log_chances = [
            F.logsigmoid(torch.cat([-x, x])) if len(x) == 1 else F.pad(x, (0, 0, 0, 0, 1, 0)).log_softmax(0)
            for x in logits
        ]
        slopes = slopes.reshape(len(self.regressors), *mean.shape)
        return Components(log_weight, mean, LEAST_SD + log_sd.clamp(max=3).exp(), slopes, log_chances)

    def encode(self, values: Tensor) -> Tensor:
        """``[..., rows, columns] -> [2 or 4, ..., columns, rows]``, as :meth:`ResultColumn.encode` lists them."""
        intervals = any(column.has_intervals for column in self.columns)
        each = [column.encode(x, intervals) for column, x in zip(self.columns, values.unbind(-1), strict=True)]
        return torch.stack([torch.stack(own, -2).float() for own in zip(*each, strict=True)])

    def terms(self, law: Components, encoded: Tensor, lost: Tensor | None = None) -> list[Tensor]:
        """In each component, the log density of the normal columns and then of each category.

        Each is ``[..., columns, components, rows]``. ``lost [..., columns, rows]`` marks those to integrate out.
        """
        terms, encoded = [], encoded.unsqueeze(-2)
        if self.normal:
            own = encoded[..., self.normal, :, :] if self.categories else encoded
            terms.append(self._normal_terms(law, own, None if lost is None else lost[..., self.normal, None, :]))
        for i, log_chances in zip(self.categories, law.log_chances, strict=True):
            code = encoded[0, ..., i : i + 1, :, :]
            term = log_chances[0].expand(*code.shape[:-2], -1, -1)
            for level in range(1, len(log_chances)):
                term = torch.where(code == level, log_chances[level], term)
            term = term + encoded[1, ..., i : i + 1, :, :]
            terms.append(term if lost is None else term.masked_fill(lost[..., i : i + 1, None, :], 0.0))
        return terms

    def log_prob(self, law: Components, encoded: Tensor, lost: Tensor | None = None) -> Tensor:
        """``[..., rows]``."""
        sums = [x.sum(-3) if x.shape[-3] > 1 else x.squeeze(-3) for x in self.terms(law, encoded, lost)]
        total = sum(sums[1:], sums[0])
        return (total + law.log_weight).logsumexp(-2) if self.components > 1 else total[..., 0, :]

    def _normal_terms(self, law: Components, encoded: Tensor, lost: Tensor | None) -> Tensor:
        residual, sd = encoded[0] - law.mean, law.sd
        if self.correlated and lost is not None:
            residual, sd = self._given_present(law, residual.masked_fill(lost, 0.0), lost)
        elif self.correlated:
            earlier = torch.einsum("sij,...jkr->...sikr", self.regressors.to(sd.device), residual)
            residual = residual - (law.slopes * earlier).sum(-4)
        z = residual / sd
        terms = torch.addcmul(encoded[1] - (sd.log() + HALF_LOG_2PI), z, z, value=-0.5)
        if len(encoded) > 2:
            lower, upper = (z + (end - encoded[0]) / sd for end in encoded[2:])
            terms = terms.where((upper - lower < NARROW) | encoded[1].isinf(), _log_mass(lower, upper))
        return terms if lost is None else terms.masked_fill(lost, 0.0)

    def covariance_root(self, law: Components) -> Tensor:
        """The Cholesky factor of the normal columns, ``[components, rows, columns, columns]`` in float64."""
        unit = torch.eye(len(self.normal), dtype=torch.float64, device=law.sd.device)
        slopes = torch.einsum("sij,sikr->krij", self.regressors.to(unit.device), law.slopes).double()
        return torch.linalg.solve_triangular(unit - slopes, law.sd.permute(1, 2, 0).diag_embed().double(), upper=False)

    def _given_present(self, law: Components, residual: Tensor, lost: Tensor) -> tuple[Tensor, Tensor]:
        """Each column's residual and deviation given the earlier columns that are not lost."""
        unit = torch.eye(len(self.normal), dtype=torch.float64, device=lost.device)
        root = self.covariance_root(law)
        gone = lost.movedim(-3, -1)
        root = torch.linalg.cholesky_ex(unit.where(gone[..., None] | gone[..., None, :], root @ root.mT)).L
        z = torch.linalg.solve_triangular(root, residual.movedim(-3, -1)[..., None].double(), upper=False)[..., 0]
        sd = root.diagonal(0, -2, -1)
        return (z * sd).movedim(-1, -3).float(), sd.movedim(-1, -3).float()

    def sample(self, law: Components, dtype: torch.dtype) -> Tensor:
        """``[rows, columns]``. Noise is drawn with the rows first, as common random numbers need."""
        rows, device = law.log_weight.shape[1], law.log_weight.device
        shares = torch.rand(rows, 1 + len(self.categories), device=device).T
        component = _pick(law.log_weight, shares[0])

        def chosen(x: Tensor) -> Tensor:
            return x.gather(-2, component.expand(*x.shape[:-2], 1, rows))[..., 0, :]

        pairs = zip(self.categories, law.log_chances, shares[1:], strict=True)
        values = {i: _pick(chosen(log_chances), share).to(dtype) for i, log_chances, share in pairs}
        mean, slopes = chosen(law.mean), chosen(law.slopes)
        residual = chosen(law.sd) * torch.randn(rows, len(self.normal), device=device).T
        for place, i in enumerate(self.normal):
            if self.correlated:
                residual[place] += (slopes[:, place] * (self.regressors[:, place].to(device) @ residual)).sum(0)
            values[i] = self.columns[i].decode((mean[place] + residual[place]).to(dtype))
            if self.correlated:  # later columns depend on the value as it is observed
                residual[place] = self.columns[i].scale.forward(values[i]) - mean[place]
        return torch.stack([values[i] for i in range(len(self.columns))], 1)


class LearnedResults(JointResults):
    """The law for some rows, as a torch distribution."""

    def __init__(self, form: MixtureForm, law: Components, dtype: torch.dtype) -> None:
        self.form, self.law, self.dtype = form, law, dtype
        super().__init__(law.log_weight.shape[1], len(form.columns))

    @property
    def mean(self) -> Tensor:
        return self._moments[0]

    @property
    def variance(self) -> Tensor:
        return self._moments[1]

    @cached_property
    def _marginal_sd(self) -> Tensor:
        form, law = self.form, self.law
        return form.covariance_root(law).norm(dim=-1).permute(2, 0, 1).float() if form.correlated else law.sd

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        """By quadrature in each component, so they are approximate for counts and on a curved scale."""
        form, law, sd = self.form, self.law, self._marginal_sd
        nodes, node_weights = sd.new_tensor(QUADRATURE).T[..., None, None]
        means, variances = [], []
        for i, column in enumerate(form.columns):
            if column.kind == "category":
                weights = law.log_chances[form.categories.index(i)].exp()
                values = torch.arange(column.levels, dtype=self.dtype, device=sd.device)[:, None, None]
            else:
                place, weights = form.normal.index(i), node_weights
                values = column.scale.inverse((law.mean[place] + nodes * sd[place]).to(self.dtype))
                values = values.clamp(*column.bounds) if column.has_intervals else values
            weights = weights * law.log_weight.exp()
            means.append((weights * values).sum((0, 1)))
            variances.append((weights * (values - means[-1]).square()).sum((0, 1)) + (column.kind == "count") / 12)
        return torch.stack(means, 1), torch.stack(variances, 1)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        count, law = math.prod(sample_shape), self.law
        if count > 1:
            log_weight, mean, sd, slopes = (x.tile(count) for x in law[:4])
            law = Components(log_weight, mean, sd, slopes, [x.tile(count) for x in law.log_chances])
        with torch.no_grad():
            return self.form.sample(law, self.dtype).view(self._extended_shape(torch.Size(sample_shape)))

    def marginal_cdf(self, column: int, value: Tensor) -> Tensor:
        own, law, value = (
            self.form.columns[column],
            self.law,
            value.double()[..., None, :] if value.dim() else value.double(),
        )
        if own.kind == "category":
            chances = law.log_chances[self.form.categories.index(column)].double().exp()
            below = sum(chance * (value >= level) for level, chance in enumerate(chances))
        else:
            place, edge = self.form.normal.index(column), value.floor() + 0.5 if own.kind == "count" else value
            below = torch.special.ndtr((own.scale.forward(edge) - law.mean[place]) / self._marginal_sd[place])
        return (law.log_weight.double().softmax(0) * below).sum(-2).clamp(max=1)

    def log_prob(self, value: Tensor) -> Tensor:
        value = torch.atleast_2d(value.to(self.dtype))
        rows, size = self.batch_shape[0], max(1, CHUNK // (self.form.components * math.prod(value.shape[:-2])))
        if value.shape[-2] != rows or rows <= size:
            return self._log_prob(self.law, value)
        parts = (slice(first, first + size) for first in range(0, rows, size))
        return torch.cat([self._log_prob(self.law.of_rows(own), value[..., own, :]) for own in parts], -1)

    def _log_prob(self, law: Components, value: Tensor) -> Tensor:
        lost = value.isnan()
        if not lost.any():
            return self.form.log_prob(law, self.form.encode(value))
        return self.form.log_prob(law, self.form.encode(value.nan_to_num(0.0)), lost.mT)


def _pick(log_chances: Tensor, share: Tensor) -> Tensor:
    """The quantile ``share [rows]`` of each row's categorical distribution ``[levels, rows]``."""
    return (log_chances[:-1].exp().cumsum(0) < share).sum(0)


def _log_mass(lower: Tensor, upper: Tensor) -> Tensor:
    """Of a standard normal between two points. It is taken in the upper tail, where ``erfc`` keeps its digits."""
    near, far = torch.maximum(lower, -upper), torch.maximum(upper, -lower)
    # Beyond 10 standard deviations erfc soon underflows, so the density's decay carries on from there.
    beyond = (near - 10).clamp(min=0)
    ends = (((x - beyond).clamp(-12, 12) * math.sqrt(0.5)).erfc() for x in (near, far))
    return (next(ends) - next(ends)).clamp(min=1e-30).log() - math.log(2) - beyond * (10 + beyond / 2)
