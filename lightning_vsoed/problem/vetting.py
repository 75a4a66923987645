"""Checks that a prior is a normalised density, made on its own samples.

A score subtracts the prior's log density from that of a posterior on a box or a simplex. If the prior's
mass lies on a thinner set or on single points, or its density is not its samples', that is no lower bound.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, TransformedDistribution, constraints

from .. import limits
from ..errors import InputError, require
from .distributions import ScipyDistribution, bounds_of, period_of, support_of
from .precision import size_and_spread
from .variables import Variable

DRAWS = 4096
ATOM = 2e-3  # the largest share of the draws that may fall on one value
TAIL_MASS = 1e-7  # what is cut from each end of an unbounded discrete prior
LOG_DENSITY_ERROR = 2e-3  # nats; what float32 may cost, well below the standard error of any score
SPACING = 16  # of the order statistics from which the density is estimated
_BOXES = ("Real", "Interval", "HalfOpenInterval", "GreaterThan", "GreaterThanEq", "LessThan")
_COUNTS = ("Boolean", "IntegerInterval", "IntegerGreaterThan", "IntegerLessThan")
_FULL_SCIPY = ("multivariate_normal", "multivariate_t", "dirichlet", "matrix_normal", "matrix_t")


def draws(distribution: Distribution, where: str) -> Tensor:
    """Samples of a distribution that has all that a prior needs."""
    kind = type(distribution).__name__
    require(hasattr(distribution, "batch_shape"), f"{where}: {kind}.__init__ must call super().__init__(shape).")
    require(
        support_of(distribution) is not None,
        f"{where}: {kind} has no `support`. Give the class one, such as support = constraints.real.",
    )
    shape = tuple(distribution.batch_shape + distribution.event_shape)
    count = max(64, min(DRAWS, 2**18 // max(1, math.prod(shape))))
    try:
        values = distribution.sample(torch.Size([count]))
    except NotImplementedError as error:
        raise InputError(
            f"{where}: {kind} cannot be sampled ({error or 'it has no `sample`'}). Give it decimal numbers such as "
            "1.0, not 1, or give the class a `sample` method."
        ) from None
    except ValueError as error:
        if not isinstance(distribution, ScipyDistribution):
            raise
        raise InputError(f"{where}: scipy cannot sample it. {error}") from None
    found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
    require(
        found == (count, *shape),
        f"{where}: {kind}.sample(({count},)) gave {found}, not a tensor of shape {(count, *shape)}. "
        "Mend `sample`, or pass the shape of one draw to super().__init__.",
    )
    return values.detach().cpu()


def describe(name: str, distribution: Distribution, values: Tensor) -> Variable:
    shape, support = tuple(values.shape[1:]), support_of(distribution)
    if support is constraints.simplex:
        return Variable(name, shape, "simplex")
    if grid := _listed_values(distribution):
        return Variable.on_grid(name, shape, grid)
    low, high = (
        tuple(x if math.isfinite(x) else None for x in end.expand(shape).flatten().tolist())
        for end in bounds_of(distribution)
    )
    if support.is_discrete:
        return Variable(name, shape, "integer", low, high)
    for a, b in zip(low, high, strict=True):
        if a is not None and b is not None and not a < b:
            raise InputError(
                f'The prior of "{name}" has the empty range {a:.10g} to {b:.10g}. If float32 has rounded its ends '
                "together, give them as float64 tensors, or use scipy.stats."
            )
    return Variable(name, shape, "real", low, high, period=period_of(distribution))


def _listed_values(distribution: Distribution) -> list[float]:
    """Those of ``scipy.stats.rv_discrete(values=...)``, unless a range of whole numbers holds them."""
    frozen: Any = getattr(distribution, "frozen", None)
    listed = getattr(getattr(frozen, "dist", None), "xk", None)
    if listed is None or len(listed) < 2:
        return []
    shift = frozen.support()[0] - listed[0]
    require(
        not (np.any(shift % 1) or (np.any(shift) and (listed % 1).any())), "Give rv_discrete its values, and no loc."
    )
    listed = listed + np.min(shift)
    return [] if not (listed % 1).any() and np.ptp(listed) < limits.VALUES else listed.astype(float).tolist()


def with_finite_ends(variable: Variable, distribution: Distribution) -> Variable:
    """A discrete unknown between two finite ends. A long tail is cut where less than ``TAIL_MASS`` lies beyond."""
    low, high = (float(end) for end in (bounds_of(distribution)[0].min(), bounds_of(distribution)[1].max()))
    if variable.values or high - low < limits.VALUES:
        return variable
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    middle = float(distribution.sample(torch.Size([64])).median().round())
    grid = torch.arange(max(low, middle - 2 * limits.VALUES), min(high, middle + 2 * limits.VALUES) + 1).double()
    points = grid.view(-1, *[1] * len(variable.shape)).expand(-1, *variable.shape)
    mass = distribution.log_prob(points).double().exp().reshape(len(grid), -1)
    kept = grid[((mass.cumsum(0) > TAIL_MASS) & (mass.flip(0).cumsum(0).flip(0) > TAIL_MASS)).any(1)]
    require(
        mass.sum(0).min() > 0.999 and kept[-1] - kept[0] < limits.VALUES,
        f'The prior of "{variable.name}" spreads over more than {limits.VALUES:,} whole numbers. '
        "Give it a continuous prior and round it in observe(), or make it a nuisance.",
    )
    ends = ((float(kept[0]),) * variable.size, (float(kept[-1]),) * variable.size)
    return Variable(variable.name, variable.shape, "integer", *ends)


def largest_atom(values: Tensor) -> float:
    """The largest share of a column's draws that is one and the same value, or not finite. A few ties are chance."""
    ordered = values.reshape(len(values), -1).sort(0).values
    ties = int((ordered[3:] == ordered[:-3]).logical_or(~ordered[3:].isfinite()).any())
    most = max(int(column.unique_consecutive(return_counts=True)[1].max()) for column in ordered.T) if ties else 0
    return max(most, int((~ordered.isfinite()).sum(0).max())) / len(values)


def needs_float64(distribution: Distribution, wide: Distribution, values: Tensor) -> bool:
    """Whether float32 rounds many draws to one value, or spoils their log density."""
    if values.dtype != torch.float32:
        return False
    try:
        error = (distribution.log_prob(values[:256]) - wide.log_prob(values[:256].double())).abs().median()
    except (NotImplementedError, RuntimeError, TypeError):  # an own class may lack it, or be bound to float32
        error = torch.tensor(0.0)
    return largest_atom(values) > 0 or bool(error > LOG_DENSITY_ERROR)


def irregularity(variable: Variable, distribution: Distribution, values: Tensor) -> str | None:
    """Why a distribution's ``log_prob`` is not the density of its draws on a box or a simplex, if it is not."""
    kind, support = type(getattr(distribution, "frozen", distribution)).__name__, support_of(distribution)
    tied = f"{kind} ties its entries to each other, so it has no density in all {variable.size} of them"
    if variable.kind != "simplex" and type(support).__name__.lstrip("_") not in _BOXES + _COUNTS:
        return tied
    if isinstance(distribution, ScipyDistribution) and not distribution.univariate:
        return _entry_fault(variable, values, kind) if kind.removesuffix("_frozen") in _FULL_SCIPY else tied
    if type(distribution) is TransformedDistribution and not all(t.bijective for t in distribution.transforms):
        return "one of its transforms is not one-to-one, so it has no density"
    try:
        log_prob = distribution.log_prob(values)
    except NotImplementedError:
        return f"{kind} has no `log_prob`"
    if not isinstance(log_prob, Tensor) or log_prob.shape[:1] != values.shape[:1]:
        return f"{kind}.log_prob must give a tensor with a number for each draw"
    if variable.discrete:
        return None
    if kind == "ExpRelaxedCategorical":
        return tied
    low, high = (end.view(variable.shape) for end in variable.bounds())
    inside = ((values > low) & (values < high)).reshape(len(values), -1).all(1)
    overflow = None if log_prob[inside].isfinite().all() else f"{kind}.log_prob is not finite at some of its own draws"
    return _entry_fault(variable, values, kind) or overflow or _normalisation_fault(variable, values, log_prob, kind)


def _entry_fault(variable: Variable, values: Tensor, kind: str) -> str | None:
    flat = values.reshape(len(values), -1).double()
    if variable.kind == "simplex":  # a share near 1 is known by the others
        share = float((flat < 1e-300).double().mean(0).max())
    else:
        share = largest_atom(flat.where(flat.abs() < 1e150, math.inf) if variable.low[0] is None else flat)
    if share > ATOM or not flat.isfinite().all():
        return f"{share:.1%} of the draws of {kind} fall on one value or overflow, even in float64"
    if variable.kind == "real":
        low, high = variable.bounds()
        slack = 1e-5 * (size_and_spread(flat)[1] + flat.abs())
        if ((flat < low - slack) | (flat > high + slack)).any():
            return f"{kind} draws values outside its `support`"
        if 1 < variable.size < len(flat) // 2:
            scaled = (flat - flat.mean(0)) / (flat - flat.mean(0)).abs().amax(0)
            if torch.linalg.eigvalsh(scaled.T.corrcoef())[0] < 1e-11:
                return f"an entry of {kind} follows from the others, so it has no density in all of them"
    return None


def _normalisation_fault(variable: Variable, values: Tensor, log_prob: Tensor, kind: str) -> str | None:
    """Compare ``log_prob`` with the spacings of the order statistics (Vasicek's estimate of a density)."""
    if variable.kind != "real" or log_prob.numel() != values.numel() or len(values) < DRAWS // 4:
        return None
    ordered, order = values.reshape(len(values), -1).double().sort(0)
    density = log_prob.reshape(len(values), -1).double().gather(0, order)
    log_mass = density[SPACING // 2 : -SPACING // 2] + (ordered[SPACING:] - ordered[:-SPACING]).log()
    # The mass in a spacing is about Gamma(SPACING) / count, whose median is a third below its mean.
    excess = log_mass.nanmedian(0).values - math.log((SPACING - 0.3) / len(values))
    worst = float(excess[excess.abs().argmax()])
    if abs(worst) < 7 / len(values) ** 0.5:  # several standard errors
        return None
    return f"{kind}.log_prob is {worst:+.2g} off the log density of its own draws: it must be normalised"
