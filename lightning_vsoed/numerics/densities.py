"""Log densities of torch's distributions, where ``log_prob`` alone would be wrong.

Without validation, ``log_prob`` is finite outside most supports. The support that a transformed distribution or a
mixture declares is not its true one. And a probability is clamped to the rounding error of 1, about 1e-7 in float32.
"""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor
from torch import distributions as D
from torch.distributions import Distribution, constraints

COUNTS = (D.Bernoulli, D.Binomial, D.Geometric, D.NegativeBinomial, D.Poisson)


def log_density(distribution: Distribution, value: Tensor) -> Tensor:
    """As ``log_prob``, but -inf outside the true support. It is NaN where an argument of the distribution is."""
    inherited = type(distribution).log_prob  # a subclass with a formula of its own keeps it
    if inherited is D.Independent.log_prob:
        assert isinstance(distribution, D.Independent)
        return _sum_last(log_density(distribution.base_dist, value), distribution.reinterpreted_batch_ndims)
    if inherited is D.MixtureSameFamily.log_prob:
        assert isinstance(distribution, D.MixtureSameFamily)
        each = log_density(distribution.component_distribution, value.unsqueeze(-1 - len(distribution.event_shape)))
        return (each + _log_shares(distribution.mixture_distribution)).logsumexp(-1)
    if inherited is D.TransformedDistribution.log_prob:
        assert isinstance(distribution, D.TransformedDistribution)
        return _transformed(distribution, value)
    if type(distribution) in COUNTS:
        return log_mass(distribution, value)
    if type(distribution) in (D.Categorical, D.OneHotCategorical, D.Multinomial):
        return _of_categories(distribution, value)
    return _within_support(distribution, value)


def log_mass(distribution: Distribution, counts: Tensor, arrange: Callable[[Tensor], Tensor] = lambda x: x) -> Tensor:
    """For one of ``COUNTS``. ``arrange`` gives an argument of the distribution a shape that suits ``counts``."""
    if isinstance(distribution, D.Bernoulli):
        return _only((counts == 0) | (counts == 1), _bernoulli(distribution, counts, arrange))
    # A log mass is a small difference of large terms, so it needs float64.
    possible, counts = (counts >= 0) & (counts % 1 == 0), counts.double()
    if isinstance(distribution, D.Poisson):
        rate = _in_range(arrange(distribution.rate), math.inf).double()
        return _only(possible, counts * rate.clamp(min=1e-300).log() - rate - (counts + 1).lgamma())
    log_yes, log_no = _log_chances(distribution, arrange)
    if isinstance(distribution, D.Geometric):
        return _only(possible, counts * log_no + log_yes)
    assert isinstance(distribution, D.Binomial | D.NegativeBinomial)
    total = arrange(distribution.total_count).double()
    total = total[..., :1] if total.dim() and (total == total[..., :1]).all() else total  # lgamma is slow
    if isinstance(distribution, D.Binomial):
        others, possible = total - counts, possible & ~(counts > total)
        ways = (total + 1).lgamma() - (counts + 1).lgamma() - (others + 1).lgamma()
    else:
        others = total
        ways = ((total + counts).lgamma() - (counts + 1).lgamma() - total.lgamma()).masked_fill(total + counts == 0, 0)
    return _only(possible, ways + counts * log_yes + others * log_no)


def unclamped(distribution: Distribution) -> Distribution:
    """One that draws as it should. A negative binomial draws by its logits, which torch makes from a clamped value."""
    if type(distribution) is not D.NegativeBinomial or _has_logits(distribution):
        return distribution
    return D.NegativeBinomial(distribution.total_count, logits=distribution.probs.logit(), validate_args=False)


def _has_logits(distribution: Distribution) -> bool:
    """Whether it was made from logits. The other form is added to it when it is first used."""
    return next((name for name in vars(distribution) if name in ("probs", "logits")), None) == "logits"


def _floors(dtype: torch.dtype) -> tuple[float, float]:
    """For a probability of exactly 0, and for the complement of exactly 1. Either may come from rounding."""
    return torch.finfo(dtype).tiny, torch.finfo(dtype).eps / 4


def _log_chances(distribution: Distribution, arrange: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """The logs of the probability and of its complement."""
    if _has_logits(distribution):
        logits = arrange(distribution.logits).double().clamp(-1e30, 1e30)  # type: ignore[attr-defined]
        return F.logsigmoid(logits), F.logsigmoid(-logits)
    probs = _in_range(arrange(distribution.probs), 1)  # type: ignore[attr-defined]
    (least, least_complement), probs = _floors(probs.dtype), probs.double().clamp(max=1)
    return probs.clamp(min=least).log(), (-probs).log1p().clamp(min=math.log(least_complement))


def _bernoulli(distribution: D.Bernoulli, counts: Tensor, arrange: Callable[[Tensor], Tensor]) -> Tensor:
    """With one logarithm, in the distribution's own precision, as yes/no results are the most common."""
    if _has_logits(distribution):
        logits = arrange(distribution.logits)
        return F.logsigmoid((2 * counts.to(logits.dtype) - 1) * logits)
    probs = _in_range(arrange(distribution.probs), 1)
    yes, (least, least_complement) = counts.to(probs.dtype), _floors(probs.dtype)
    return torch.addcmul(1 - yes, 2 * yes - 1, probs).clamp_(min=yes * least + (1 - yes) * least_complement).log_()


def _log_shares(distribution: Distribution) -> Tensor:
    """The log probabilities of categories."""
    if _has_logits(distribution):
        return distribution.logits  # type: ignore[attr-defined]
    probs = _in_range(distribution.probs, 1)  # type: ignore[attr-defined]
    return probs.clamp(min=_floors(probs.dtype)[0]).log()


def _of_categories(distribution: Distribution, value: Tensor) -> Tensor:
    log_shares, possible = _log_shares(distribution), distribution.support.check(value)  # type: ignore[union-attr]
    if isinstance(distribution, D.Categorical):
        index, log_shares = torch.broadcast_tensors(value.where(possible, 0).long()[..., None], log_shares)
        return _only(possible, log_shares.gather(-1, index[..., :1])[..., 0])
    # With many counts it matters that the shares sum to one beyond float32.
    counts, log_shares = value.double(), log_shares.double().log_softmax(-1)
    ways = (counts.sum(-1) + 1).lgamma() - (counts + 1).lgamma().sum(-1)
    return _only(possible, ways + (counts * log_shares).sum(-1))


def _transformed(distribution: D.TransformedDistribution, value: Tensor) -> Tensor:
    """The change of variables, with the support of each step."""
    axes, total = len(distribution.event_shape), value.new_zeros(())
    outside = torch.zeros((), dtype=torch.bool, device=value.device)
    for transform in reversed(distribution.transforms):
        codomain = transform.codomain
        if codomain is not constraints.real:
            wrong = ~codomain.check(value) & (_sum_last(value.isnan(), codomain.event_dim) == 0)
            outside = outside | (_sum_last(wrong, axes - codomain.event_dim) > 0)
        earlier = transform.inv(value)
        axes += transform.domain.event_dim - codomain.event_dim
        total = total - _sum_last(transform.log_abs_det_jacobian(earlier, value), axes - transform.domain.event_dim)
        value = earlier
    base = distribution.base_dist
    if getattr(_support(base), "is_discrete", False):  # a scaled count comes back with a rounding error
        value = value.round().where((value - value.round()).abs() < 1e-3, value)
    terms = log_density(base, value).where(_sum_last(value.isnan(), len(base.event_shape)) == 0, math.nan)
    return _only(~outside, total + _sum_last(terms, axes - len(base.event_shape)))


def _within_support(distribution: Distribution, value: Tensor) -> Tensor:
    support = _support(distribution)
    if support is None or support is constraints.real or support.event_dim:
        return distribution.log_prob(value)
    inside = support.check(value)
    if inside.all():
        return distribution.log_prob(value)
    for name in ("lower_bound", "upper_bound"):  # a NaN is the fault of whoever made it, and must show
        if isinstance(bound := getattr(support, name, None), Tensor):
            inside = inside | bound.isnan().to(inside.device)
    return distribution.log_prob(value.where(inside, 0) if support.is_discrete else value).where(inside, -math.inf)


def _support(distribution: Distribution) -> constraints.Constraint | None:
    try:
        support = distribution.support
    except NotImplementedError:
        return None
    return None if constraints.is_dependent(support) else support


def _in_range(argument: Tensor, most: float) -> Tensor:
    """NaN where a probability or a rate lies below 0 or above ``most`` by more than a rounding error."""
    slack = 8 * torch.finfo(argument.dtype).eps
    least, largest = argument.aminmax()
    if least >= -slack and largest <= most + slack:
        return argument
    return argument.where((argument >= -slack) & (argument <= most + slack), math.nan)


def _only(possible: Tensor, terms: Tensor) -> Tensor:
    return terms if possible.all() else terms.where(possible, -math.inf)


def _sum_last(x: Tensor, axes: int) -> Tensor:
    return x.flatten(-axes).sum(-1) if axes else x
