"""Named priors: from ``torch.distributions``, from ``scipy.stats``, or joint ones from a table of draws."""

import copy
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..errors import VsOEDWarning, require
from ..numerics.densities import log_density
from ..seeding import seeded
from . import vetting
from .distributions import ScipyDistribution, converted, is_scipy, on_cpu, unvalidated
from .fitted_prior import FittedPrior
from .precision import FLOAT32_ROUNDING, LARGE_COUNT, RATIO, as_typed, coarse_values, size_and_spread
from .samples import Samples
from .variables import Named, from_indices, to_indices


class _Marginal:
    """The factor of a prior that one distribution gives. Its interface is that of :class:`FittedPrior`."""

    def __init__(self, name: str, given: Any, role: str) -> None:
        where = f'{role}["{name}"]'
        self.distribution = ScipyDistribution(given) if is_scipy(given) else on_cpu(given)
        require(
            isinstance(self.distribution, Distribution),
            f"{where} is {repr(given)[:80]}. Give a torch distribution, such as Normal(0.0, 1.0), a frozen scipy "
            "one, such as scipy.stats.norm(0, 1), or Samples(table). A known value belongs in observe().",
        )
        values = vetting.draws(self.distribution, where)
        variable, self.dtype = vetting.describe(name, self.distribution, values), values.dtype
        size, spread = size_and_spread(values)
        single = values.dtype == torch.float32 and not variable.discrete
        # Where the spread is this small beside the size, float32 has visibly rounded the arguments.
        self.rounded = single and bool((size > 100 * RATIO * spread).any())
        self.wide = converted(self.distribution, as_typed if self.rounded else Tensor.double)
        if variable.discrete:
            self.coarse = bool(size.max() > LARGE_COUNT)
        else:
            self.coarse = coarse_values(values) or vetting.needs_float64(self.distribution, self.wide, values)
        if self.coarse and values.dtype == torch.float32:
            values = vetting.draws(self.wide, where)
            variable = vetting.describe(name, self.wide, values)
            if self.rounded:
                converted(self.distribution, lambda numbers: _note_rounding(numbers, values, where))
        self.irregular = vetting.irregularity(variable, self.wide if self.coarse else self.distribution, values)
        if role == "prior":
            require(
                not self.irregular,
                f"{where} cannot be scored: {self.irregular}. Mend it or give a prior to what is free in it (such as "
                "a logarithm, or one correlation), or make it a nuisance and predict what you want to know.",
            )
            variable = vetting.with_finite_ends(variable, self.distribution) if variable.discrete else variable
        self.variables, self.bounds = (variable,), [end.view(variable.shape) for end in variable.bounds()]

    def widened(self) -> "_Marginal":
        wide = copy.copy(self)
        wide.distribution = self.wide
        wide.dtype = torch.float64 if self.dtype.is_floating_point else self.dtype
        return wide

    def sample(self, count: int) -> Named:
        values = self.distribution.sample(torch.Size([count])).to("cpu", self.dtype)
        if self.variables[0].discrete:
            values = values.double().clamp(*self.bounds).to(self.dtype)
        return {self.variables[0].name: values}

    def log_prob(self, values: Mapping[str, Tensor]) -> Tensor:
        (variable,) = self.variables
        given = value = values[variable.name]
        outside = None
        if variable.values:
            index = to_indices(self.variables, given.double().reshape(len(given), -1))
            value, outside = from_indices(self.variables, index).view(given.shape), index != index.round()
        elif variable.discrete:
            value = given.double().round().clamp(*self.bounds).to(self.dtype)
            outside = value != given
        elif variable.kind == "real":
            # Rounding can put a sample on the open end of its support.
            low, high = (end.to(value) for end in self.bounds)
            value = value.clamp(torch.nextafter(low, high), torch.nextafter(high, low))
            if variable.period and variable.low[0] is None:  # its density repeats along the line
                outside = given.abs() > math.pi + 1e-6
        total = log_density(self.distribution, value).reshape(len(value), -1).sum(-1)
        return total if outside is None else total.masked_fill(outside.reshape(len(value), -1).any(-1), -math.inf)

    def fingerprint(self) -> str:
        return _as_text(self.wide, 15) if self.rounded else _as_text(self.distribution, 6)

    def moments(self) -> Tensor:
        """The mean and the standard deviation of each column, ``[size, 2]``: NaN where the library has none."""
        try:
            if isinstance(self.wide, ScipyDistribution):
                both = [torch.as_tensor(self.wide.frozen.mean()), torch.as_tensor(self.wide.frozen.std())]
            else:
                both = [self.wide.mean, self.wide.stddev]
            return torch.stack([x.cpu().double().expand(self.variables[0].shape).flatten() for x in both], 1)
        except (NotImplementedError, AttributeError, TypeError, RuntimeError):
            return torch.full((self.variables[0].size, 2), math.nan)


class Prior:
    """Independent factors by name, or by a tuple of names. Samples are drawn on the CPU."""

    def __init__(self, distributions: Mapping[Any, Any] | Samples | None, role: str) -> None:
        require(
            distributions is None or isinstance(distributions, Mapping | Samples),
            f'{role} must be a dict of distributions, such as {{"rate": LogNormal(0.0, 1.0)}}, or Samples(table).',
        )
        self._factors: list[_Marginal | FittedPrior] = []
        with seeded("prior"), unvalidated():
            if isinstance(distributions, Samples):
                self._factors.append(distributions.fit(None, role))
            for key, given in distributions.items() if isinstance(distributions, Mapping) else ():
                if isinstance(given, Samples):
                    self._factors.append(given.fit(key if isinstance(key, tuple) else (key,), role))
                    continue
                require(
                    isinstance(key, str),
                    f"{role} has the key {key!r}. A name must be text; a tuple of names takes Samples(table), and a "
                    "distribution over several numbers takes one name.",
                )
                self._factors.append(_Marginal(key, given, role))
        self._list_factors(role)

    def _list_factors(self, role: str) -> None:
        self.variables = tuple(variable for factor in self._factors for variable in factor.variables)
        if role == "context":  # a subject's value may well lie between those that are drawn
            self.variables = tuple(replace(v, kind="real", values=()) if v.values else v for v in self.variables)
        self.names = [variable.name for variable in self.variables]
        require(len(set(self.names)) == len(self.names), f"{role} has a name twice: {', '.join(self.names)}.")
        #: The names that are drawn together.
        self.factors = [tuple(variable.name for variable in factor.variables) for factor in self._factors]
        #: Names whose ``log_prob`` is no density on a box or a simplex, and why. Only a nuisance or a context has any.
        self.irregular = {f.variables[0].name: f.irregular for f in self._factors if f.irregular}
        #: Whether float32 would lose the digits or the range of its values.
        self.coarse = any(factor.coarse for factor in self._factors)

    @property
    def dtypes(self) -> dict[str, torch.dtype]:
        return {variable.name: factor.dtype for factor in self._factors for variable in factor.variables}

    def __or__(self, other: "Prior") -> "Prior":
        """The factors of both."""
        both = copy.copy(self)
        both._factors = self._factors + other._factors
        both._list_factors("The prior")
        return both

    def widened(self) -> "Prior":
        """The same prior in float64."""
        wide = copy.copy(self)
        wide._factors = [factor.widened() if isinstance(factor, _Marginal) else factor for factor in self._factors]
        return wide

    def sample(self, count: int) -> Named:
        """``{name: [count, *shape]}``."""
        return {name: values for factor in self._factors for name, values in factor.sample(count).items()}

    def log_prob(self, values: Mapping[str, Tensor], count: int, regular: bool = False) -> Tensor:
        """The joint log density, ``[count]``; with ``regular``, of the names that are not ``irregular``."""
        total = torch.zeros(count, dtype=torch.float64)
        for factor in self._factors if count else ():
            total += 0.0 if regular and factor.irregular else factor.log_prob(values)
        return total

    def moments(self) -> dict[str, list[float]]:
        """The mean and the standard deviation by column, for the factors that are not fitted to a table."""
        declared = [factor for factor in self._factors if isinstance(factor, _Marginal)]
        return {
            name: both
            for factor in declared
            for name, both in zip(factor.variables[0].columns, factor.moments().tolist(), strict=True)
        }

    def log_probs(self, values: Mapping[str, Tensor]) -> list[Tensor | None]:
        """The log density of each of ``factors``, ``[count]``; None for one that is ``irregular``."""
        return [None if factor.irregular else factor.log_prob(values) for factor in self._factors]

    def extrapolations(self, values: Mapping[str, Tensor]) -> list[str]:
        """Warnings for a posterior whose ``values`` lie outside the draws which this prior was fitted to."""
        fitted = [factor for factor in self._factors if isinstance(factor, FittedPrior)]
        return [text for factor in fitted for text in factor.extrapolations(values)]

    def fingerprint(self) -> dict[str, str]:
        """Text that changes when a prior does."""
        return {", ".join(names): f.fingerprint() for names, f in zip(self.factors, self._factors, strict=True)}


def _note_rounding(numbers: Tensor, values: Tensor, where: str) -> Tensor:
    """Warn of an argument that float32 has visibly changed: its shortest decimals are as long as float32's."""
    spread = float(size_and_spread(values)[1].min())
    for number in as_typed(numbers).flatten().tolist():
        if float(f"{number:.7g}") != number and FLOAT32_ROUNDING * abs(number) > 0.01 * spread:
            warnings.warn(
                f"{where}: torch keeps plain numbers in float32, which holds {number:.10g} only to "
                f"±{FLOAT32_ROUNDING * abs(number):.2g}. Give float64 tensors, or use scipy.stats.",
                VsOEDWarning,
                stacklevel=2,
            )
            break
    return numbers


def _as_text(value: Any, digits: int) -> str:
    if isinstance(value, Tensor):
        return str([float(f"{x:.{digits}g}") for x in value.flatten().tolist()])
    if isinstance(value, list | tuple):
        return ", ".join(_as_text(part, digits) for part in value)
    if isinstance(value, ScipyDistribution) or not hasattr(value, "__dict__"):
        return repr(value)
    parts = {key: part for key, part in vars(value).items() if not key.startswith("_")}
    if "logits" in parts and "probs" in parts:  # one is cached from the other on first use
        parts = {"probs": parts["probs"]}
    return f"{type(value).__name__}({', '.join(f'{k}={_as_text(v, digits)}' for k, v in sorted(parts.items()))})"
