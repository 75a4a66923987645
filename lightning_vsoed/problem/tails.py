"""The log of the probability beyond a point, with all its digits however far out the point lies.

Torch's ``cdf`` rounds a normal's tail to zero beyond 8 standard deviations, and many of its classes have none.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as D
from torch.distributions import Distribution

from ..numerics.densities import log_density
from .distributions import ScipyDistribution, bounds_of, support_of

UNDERFLOW = 1e-290  # below this a float64 probability loses digits
CANCELLATION = 1e-11  # the same for one that comes from a subtraction, such as 1 - cdf
NODES = 6  # of the quadrature far in a tail, where the log density is all but linear

# For each of torch's classes, scipy's name for it and the arguments that scipy takes.
_IN_SCIPY: dict[type, tuple[str, Callable[[Any], tuple[Any, ...]]]] = {
    D.Beta: ("beta", lambda d: (d.concentration1, d.concentration0)),
    D.Binomial: ("binom", lambda d: (d.total_count, d.probs)),
    D.Cauchy: ("cauchy", lambda d: (d.loc, d.scale)),
    D.Chi2: ("chi2", lambda d: (d.df,)),
    D.FisherSnedecor: ("f", lambda d: (d.df1, d.df2)),
    D.Gamma: ("gamma", lambda d: (d.concentration, 0, 1 / d.rate)),
    D.Geometric: ("geom", lambda d: (d.probs, -1)),
    D.Gumbel: ("gumbel_r", lambda d: (d.loc, d.scale)),
    D.HalfCauchy: ("halfcauchy", lambda d: (0, d.scale)),
    D.HalfNormal: ("halfnorm", lambda d: (0, d.scale)),
    D.Laplace: ("laplace", lambda d: (d.loc, d.scale)),
    D.NegativeBinomial: ("nbinom", lambda d: (d.total_count, (-d.logits).sigmoid())),
    D.Poisson: ("poisson", lambda d: (d.rate,)),
    D.StudentT: ("t", lambda d: (d.df, d.loc, d.scale)),
}


def log_tail(distribution: Distribution, point: Tensor, upper: bool) -> Tensor:
    """``log P(X > point)`` if ``upper``, else ``log P(X <= point)``, for a distribution of numbers in float64."""
    if type(distribution) is D.Normal:
        z = (point - distribution.loc) / distribution.scale
        return torch.special.log_ndtr(-z if upper else z)
    if isinstance(distribution, D.MixtureSameFamily):
        each = log_tail(distribution.component_distribution, point[..., None], upper)
        return (each + distribution.mixture_distribution.logits).logsumexp(-1)
    discrete = getattr(support_of(distribution), "is_discrete", False)
    low, high = (end.to(point.device) for end in bounds_of(distribution))
    before, after = point < low if discrete else point <= low, point >= high
    if type(distribution) is D.Exponential:
        terms = -distribution.rate * point if upper else (-torch.expm1(-distribution.rate * point)).log()
    elif isinstance(distribution, D.TransformedDistribution) and type(distribution) not in _IN_SCIPY:
        terms = _transformed(distribution, point, upper)
    else:
        tail, least = _probability(distribution, point, upper)
        terms, far = tail.log(), (tail < least) & ~before & ~after
        if far.any():
            integral = (_far_sum if discrete else _far_integral)(distribution, point.expand(terms.shape), upper)
            terms = integral.where(far & ~integral.isnan(), terms)
    return terms.where(~before, 0.0 if upper else -math.inf).where(~after, -math.inf if upper else 0.0)


def _transformed(distribution: D.TransformedDistribution, point: Tensor, upper: bool) -> Tensor:
    """A decreasing transform swaps the tails."""
    rising = torch.ones((), dtype=torch.bool, device=point.device)
    for transform in reversed(distribution.transforms):
        point, rising = transform.inv(point), rising == (transform.sign > 0)
    if rising.all() or not rising.any():
        return log_tail(distribution.base_dist, point, upper == bool(rising.all()))
    same, swapped = (log_tail(distribution.base_dist, point, side) for side in (upper, not upper))
    return same.where(rising, swapped)


def _probability(distribution: Distribution, point: Tensor, upper: bool) -> tuple[Tensor, float]:
    """The tail's probability, and the least at which it can be trusted."""
    if isinstance(distribution, ScipyDistribution):
        tail = distribution.survival(point) if upper else distribution.cdf(point)
        return tail.expand(torch.broadcast_shapes(tail.shape, distribution.batch_shape)), UNDERFLOW
    if type(distribution) in _IN_SCIPY:
        import scipy.stats  # slow to import, and a normal does without

        name, arguments = _IN_SCIPY[type(distribution)]
        arrays = [x.detach().cpu().numpy() if isinstance(x, Tensor) else x for x in (point, *arguments(distribution))]
        with np.errstate(all="ignore"):
            tail = getattr(getattr(scipy.stats, name), "sf" if upper else "cdf")(*arrays)
        return torch.as_tensor(tail, device=point.device), UNDERFLOW
    below = distribution.cdf(point).clamp(0, 1)
    return 1 - below if upper else below, CANCELLATION


def _far_integral(distribution: Distribution, point: Tensor, upper: bool) -> Tensor:
    """Gauss-Laguerre quadrature, on the scale over which the density falls by a factor of e."""
    at_point = log_density(distribution, point)
    step = (1e-8 if upper else -1e-8) * point.abs().where(point != 0, 1.0)
    for _ in range(3):  # the secant method, which may begin many orders of magnitude too short or too long
        fall = at_point - log_density(distribution, point + step)
        step = step / fall.clamp(1e-8, 1e3)
    nodes, weights = np.polynomial.laguerre.laggauss(NODES)
    terms = [
        log_density(distribution, point + node * step) + node + math.log(weight)
        for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True)
    ]
    return torch.stack(terms).logsumexp(0) + step.abs().log()


def _far_sum(distribution: Distribution, point: Tensor, upper: bool) -> Tensor:
    """The first masses one by one, and the rest as a geometric series."""
    terms = [log_density(distribution, point + 1 + k if upper else point - k) for k in range(NODES)]
    log_ratio = (terms[-1] - terms[-2]).nan_to_num(-math.inf, -math.inf, -math.inf)
    terms[-1] = terms[-1] - (-torch.expm1(log_ratio)).log()
    return torch.stack(terms).logsumexp(0)
