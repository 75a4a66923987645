"""Log densities against scipy's, where torch's own support or precision is not the true one."""

import math

import numpy as np
import pytest
import scipy.stats as st
import torch
from torch import distributions as D

from lightning_vsoed.numerics.densities import log_density
from lightning_vsoed.problem.distributions import unvalidated

T = torch.tensor


def moved(base, *transforms):
    return D.TransformedDistribution(base, list(transforms))


def mixed(weights, parts):
    return D.MixtureSameFamily(D.Categorical(T(weights)), parts)


def boxes(x):
    return np.log(0.9 * st.uniform(0, 1).pdf(x) + 0.1 * st.uniform(3, 2).pdf(x))


REALS, WHOLES = [-1.5, 0.3, 0.7, 2.5, 3.5, 6.0], [-1, 0, 0.5, 1, 2, 30]
CASES = {
    "shifted": (lambda: moved(D.Exponential(5.0), D.AffineTransform(0.4, 1.0)), st.expon(0.4, 0.2).logpdf, REALS),
    "mirrored": (
        lambda: moved(D.HalfNormal(1.0), D.AffineTransform(1.0, -2.0)),
        lambda x: st.halfnorm(0, 2).logpdf(1 - x),
        REALS,
    ),
    "scaled beta": (
        lambda: moved(D.Beta(2.0, 3.0), D.AffineTransform(0.5, 2.5)),
        st.beta(2, 3, 0.5, 2.5).logpdf,
        REALS,
    ),
    "shifted log-normal": (
        lambda: moved(D.LogNormal(0.0, 1.0), D.AffineTransform(0.5, 1.0)),
        st.lognorm(1, 0.5).logpdf,
        REALS,
    ),
    "Pareto": (lambda: D.Pareto(0.5, 2.0), st.pareto(2, scale=0.5).logpdf, REALS),
    "Weibull": (lambda: D.Weibull(2.0, 1.5), st.weibull_min(1.5, scale=2).logpdf, REALS),
    "boxes": (lambda: mixed([0.9, 0.1], D.Uniform(T([0.0, 3.0]), T([1.0, 5.0]))), boxes, REALS),
    "Paretos": (
        lambda: mixed([0.5, 0.5], D.Pareto(T([0.5, 3.0]), 1.0)),
        lambda x: np.log((st.pareto(1, scale=0.5).pdf(x) + st.pareto(1, scale=3).pdf(x)) / 2),
        REALS,
    ),
    "rare part": (
        lambda: mixed([1.0, 1e-12], D.Normal(T([0.0, 50.0]), 1.0)),
        lambda x: st.norm(50).logpdf(x) + math.log(1e-12),
        [50.0],
    ),
    "rare yes": (lambda: D.Bernoulli(1e-12), st.bernoulli(1e-12).logpmf, WHOLES),
    "logits": (lambda: D.Bernoulli(logits=-30.0), st.bernoulli(math.exp(-30)).logpmf, WHOLES),
    "rare of many": (lambda: D.Binomial(10**8, T(3e-9)), st.binom(10**8, 3e-9).logpmf, WHOLES),
    "few trials": (lambda: D.Binomial(2, logits=T(0.0)), st.binom(2, 0.5).logpmf, WHOLES),
    "large rate": (lambda: D.Poisson(4e6), st.poisson(4e6).logpmf, [4e6, 4.002e6]),
    "long wait": (lambda: D.Geometric(1e-10), st.geom(1e-10, -1).logpmf, WHOLES),
    "overdispersed": (lambda: D.NegativeBinomial(3.5, T(1e-9)), st.nbinom(3.5, 1 - 1e-9).logpmf, WHOLES),
    "rare class": (lambda: D.Categorical(T([1.0, 1e-11])), st.bernoulli(1e-11).logpmf, WHOLES),
    "rare reads": (
        lambda: D.Multinomial(10**6, T([1.0, 1e-9])),
        lambda x: st.binom(10**6, 1e-9).logpmf(x[:, 1]),
        [[999_999, 1], [999_997, 3]],
    ),
}


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("case", CASES)
def test_it_is_scipys(case):
    make, exact, values = CASES[case]
    with unvalidated():
        found = log_density(make(), T(values, dtype=torch.float32))
    np.testing.assert_allclose(found, exact(np.array(values, dtype=float)), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: D.Uniform(x, x + 1),
        lambda x: moved(D.Exponential(torch.ones(2)), D.AffineTransform(x, 1.0)),
        lambda x: D.Bernoulli(x.nan_to_num(1.2)),
        lambda x: D.Binomial(3, x),
        lambda x: D.Poisson(x.nan_to_num(-2.0)),
    ],
)
def test_an_invalid_argument_gives_nan_and_is_not_taken_for_an_impossible_value(make):
    with unvalidated():
        found = log_density(make(T([0.5, math.nan])), torch.ones(2))
    assert found[0].isfinite() and found[1].isnan()
