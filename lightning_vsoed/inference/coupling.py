"""Common random numbers for any distribution: each candidate design gets the same noise.

A distribution is sampled once for all candidates, with a flat batch of ``groups * count`` rows. The
calls that it makes of torch's generators are answered so that every group sees one and the same stream.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from ..problem.censored import Censored
from ..problem.distributions import ScipyDistribution
from ..simulation.outputs import realize

FIRST = 32  # simulated results for each candidate, when a result has several columns

# Torch's samplers: those that make a tensor, those that fill one, and those that reject and so have no fixed noise.
_FRESH = {"rand", "randn", "rand_like", "randn_like"}
_FILLS = {"normal_", "uniform_", "exponential_", "cauchy_"}
_REJECTING = {"_standard_gamma", "_sample_dirichlet", "binomial", "multinomial"}


def even_normals(columns: int, count: int) -> Tensor:
    """``[columns, count]``, more even than chance makes them.

    One column takes every quantile once. Of several, the first ``FIRST`` draws have a unit covariance.
    """
    if columns == 1:
        return torch.special.ndtri(_even_shares(torch.empty(1, count)))
    noise, first = torch.randn(columns, count), min(FIRST, count)
    if columns <= first:
        noise[:, :first] = torch.linalg.qr(noise[:, :first].T).Q.T * first**0.5
    return noise


def _even_shares(blank: Tensor) -> Tensor:
    return blank.copy_(((torch.randperm(blank.numel()) + 0.5) / blank.numel()).view_as(blank))


def coupled_sample(distribution: Distribution, groups: int, strict: bool) -> Tensor:
    """A draw. Samplers that reject have no noise to share; with ``strict`` they are run group by group."""
    if isinstance(distribution, Censored):
        return distribution.clip(coupled_sample(distribution.base_dist, groups, strict))
    if isinstance(distribution, ScipyDistribution) and distribution.univariate:
        shape = distribution.batch_shape
        shares = torch.rand(shape[0] // groups, *shape[1:], dtype=torch.float64).clamp(min=1e-12)
        return distribution.icdf(torch.cat([shares] * groups))
    with CommonNoise(groups, strict):
        return realize(distribution)


class CommonNoise(TorchFunctionMode):
    """Inside it, noise for a flat batch repeats itself ``groups`` times."""

    def __init__(self, groups: int, strict: bool) -> None:
        self.groups, self.strict = groups, strict

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _FRESH:
            blank = (torch.empty_like if name.endswith("like") else torch.empty)(*args, **kwargs)
            return self._tiled(blank, Tensor.normal_ if name.startswith("randn") else Tensor.uniform_)
        if name in _FILLS:
            return args[0].copy_(self._tiled(args[0], lambda x: func(x, *args[1:], **kwargs)))
        if name == "normal" and len(args) == 2 and all(isinstance(x, Tensor) for x in args):
            return args[0] + args[1] * self._tiled(args[0], Tensor.normal_)
        if name == "bernoulli" and len(args) == 1:
            return (self._tiled(args[0], _even_shares) < args[0]).to(args[0])
        if name == "poisson":
            return _poisson_quantile(args[0], self._tiled(args[0], _even_shares))
        if name in _REJECTING and self.strict and args[0].dim() and not len(args[0]) % self.groups:
            seed, parts = int(torch.randint(2**62, ())), []
            for own in zip(*(x.chunk(self.groups) if isinstance(x, Tensor) else [x] * self.groups for x in args)):  # noqa: B905
                torch.default_generator.manual_seed(seed)
                parts.append(func(*own, **kwargs))
            torch.default_generator.manual_seed(seed + 1)
            return torch.cat(parts)
        return func(*args, **kwargs)

    def _tiled(self, like: Tensor, fill: Callable[[Tensor], Tensor]) -> Tensor:
        if like.numel() % self.groups:
            return fill(like.new_empty(like.shape))
        return fill(like.new_empty(like.numel() // self.groups)).repeat(self.groups).view(like.shape)


def _poisson_quantile(rate: Tensor, share: Tensor) -> Tensor:
    """Summed exactly below a rate of 4, and by the Cornish-Fisher expansion above."""
    z = torch.special.ndtri(share.clamp(1e-7, 1 - 1e-7))
    large = (rate + rate.sqrt() * z + (z * z - 1) / 6).round().clamp(min=0)
    term = (-rate.clamp(max=4)).exp()
    below, small = term, torch.zeros_like(rate)
    for count in range(1, 16):
        small += share > below
        term = (term * rate / count).clamp(1e-20, 1)
        below = below + term
    return small.where(rate < 4, large)
