"""The distribution of a result with limits."""

import math

import mpmath
import numpy as np
import pytest
import scipy.stats as st
import torch
import torch.distributions as D

import lightning_vsoed as vsoed
from lightning_vsoed.problem.possible import Censoring, Limit
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator


class OwnNormal(D.Normal):
    """It is known only by its cdf and log_prob."""


def mixture():
    return D.MixtureSameFamily(D.Categorical(torch.tensor([0.25, 0.75])), D.Uniform(torch.tensor([0.0, 1.5]), 3.0))


LAWS = {
    "normal": (D.Normal(1.5, 1.0), st.norm(1.5)),
    "own": (OwnNormal(1.5, 1.0), st.norm(1.5)),
    "log-normal": (D.LogNormal(0.5, 1.0), st.lognorm(1, scale=math.exp(0.5))),
    "student": (D.StudentT(3.0, 1.0, 2.0), st.t(3, 1, 2)),
    "gamma": (D.Gamma(3.0, 2.0), st.gamma(3, scale=0.5)),
    "inverse gamma": (D.InverseGamma(3.0, 4.0), st.invgamma(3, scale=4)),
    "weibull": (D.Weibull(2.0, 1.5), st.weibull_min(1.5, scale=2)),
    "exponential": (D.Exponential(0.5), st.expon(scale=2)),
    "gumbel": (D.Gumbel(1.0, 2.0), st.gumbel_r(1, 2)),
    "laplace": (D.Laplace(1.0, 2.0), st.laplace(1, 2)),
    "cauchy": (D.Cauchy(1.0, 2.0), st.cauchy(1, 2)),
    "half-normal": (D.HalfNormal(2.0), st.halfnorm(0, 2)),
    "half-cauchy": (D.HalfCauchy(2.0), st.halfcauchy(0, 2)),
    "chi-square": (D.Chi2(3.0), st.chi2(3)),
    "f": (D.FisherSnedecor(3.0, 5.0), st.f(3, 5)),
    "mirrored beta": (D.TransformedDistribution(D.Beta(2.0, 3.0), D.AffineTransform(4.0, -4.0)), st.beta(3, 2, 0, 4)),
    "mixture": (mixture(), st.rv_histogram(([1, 7], [0, 1.5, 3]), density=False)),
    "scipy": (st.logistic(1, 2), st.logistic(1, 2)),
    "newer scipy": (st.Normal(mu=1.5, sigma=1.0), st.norm(1.5)),
}
COUNTS = {
    "poisson": (D.Poisson(3.0), st.poisson(3)),
    "binomial": (D.Binomial(10, 0.3), st.binom(10, 0.3)),
    "negative binomial": (D.NegativeBinomial(4.0, 0.4), st.nbinom(4, 0.6)),
    "geometric": (D.Geometric(0.25), st.geom(0.25, -1)),
    "scipy": (st.poisson(3), st.poisson(3)),
}


def masses_and_shares(censored, values):
    with seeded(0):
        draws = censored.sample((20_000,))
    values = torch.tensor(values, dtype=draws.dtype)
    return censored.log_prob(values).exp().tolist(), [float((draws == x).double().mean()) for x in values]


@pytest.mark.parametrize("name", LAWS)
def test_each_limit_has_its_tails_mass_in_draws_and_in_the_likelihood(name):
    law, right = LAWS[name]
    found, shares = masses_and_shares(vsoed.Censored(law, below=0.7, above=2.3), [0.7, 2.0, 2.3])
    assert found == pytest.approx([right.cdf(0.7), right.pdf(2.0), right.sf(2.3)], rel=1e-5)
    assert shares == pytest.approx([right.cdf(0.7), 0, right.sf(2.3)], abs=0.012)


@pytest.mark.parametrize("name", COUNTS)
def test_a_count_on_its_limit_is_measured(name):
    law, right = COUNTS[name]
    found, shares = masses_and_shares(vsoed.Censored(law, below=2, above=5), [1, 2, 5, 6])
    expected = [right.cdf(1), right.pmf(2), right.pmf(5), right.sf(5)]
    assert found == pytest.approx(expected, rel=1e-5) and shares == pytest.approx(expected, abs=0.012)


@pytest.mark.parametrize(
    ("law", "limit", "mass"),
    [
        (D.Normal(300.0, 1.0), {"below": 0}, lambda: mpmath.ncdf(-300)),
        (OwnNormal(0.0, 1.0), {"above": 8}, lambda: mpmath.ncdf(-8)),
        (st.norm(5e9, 1e8), {"below": 0}, lambda: mpmath.ncdf(-50)),
        (st.norm(0, 1e-9), {"above": 1e-5}, lambda: mpmath.ncdf(-1e4)),
        (D.LogNormal(0.0, 0.125), {"above": math.exp(20)}, lambda: mpmath.ncdf(-160)),
        (D.Weibull(1.0, 2.0), {"above": 100}, lambda: mpmath.exp(-1e4)),
        (D.Laplace(0.0, 1.0), {"below": -2000}, lambda: mpmath.exp(-2000) / 2),
        (D.Gamma(3.0, 1.0), {"above": 2000}, lambda: mpmath.gammainc(3, 2000, regularized=True)),
        (D.Gamma(400.0, 1.0), {"below": 2}, lambda: mpmath.gammainc(400, 0, 2, regularized=True)),
        (D.Poisson(2000.0), {"below": 3}, lambda: mpmath.gammainc(3, 2000, regularized=True)),
        (D.Poisson(2.0), {"above": 399}, lambda: mpmath.gammainc(400, 0, 2, regularized=True)),
        (D.Uniform(1.0, 2.0), {"below": 0.5}, lambda: 0),
        (D.LogNormal(0.0, 1.0), {"above": -1}, lambda: 1),
    ],
)
def test_the_mass_is_exact_far_in_a_tail(law, limit, mass):
    found = vsoed.Censored(law, **limit).log_prob(torch.tensor(1e30 if "above" in limit else -1e30).double())
    assert float(found) == pytest.approx(float(mpmath.log(mass())), rel=1e-9, abs=1e-5)


def problem_of(*observers, **more):
    models = [vsoed.Model(observe, {"a": D.Normal(0.0, 1.0)}) for observe in observers]
    return vsoed.Problem(models, {"x": vsoed.Interval(1, 2)}, 3, **more)


def limited(**limits):
    return lambda p, d: {"y": vsoed.Censored(D.Normal(p["a"], 1.0), **{k: f(d["x"]) for k, f in limits.items()})}


def test_the_limits_are_found_as_plain_data():
    def observe(p, d):
        pair = vsoed.Censored(D.Normal(p["a"][:, None].expand(-1, 2), 1.0), below=torch.tensor([0.1, -np.inf]))
        return limited(below=lambda x: 0.3 * x - 1, above=torch.exp)(p, d) | {"z": D.Independent(pair, 1)}

    assert Simulator(problem_of(observe)).spec.censoring == (
        Censoring("y", False, Limit(-1.0, {"x": 0.3}), 1e-6),
        Censoring("y", True, None),
        Censoring("z[0]", False, Limit(0.1)),
    )


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: vsoed.Censored(D.Normal(0.0, 1.0)), "needs a limit"),
        (lambda: vsoed.Censored(D.Normal(0.0, 1.0), 2, 1), "less than above"),
        (lambda: vsoed.Censored(D.Normal(0.0, 1.0), "LOQ"), "Give a number"),
        (lambda: vsoed.Censored(torch.ones(3), 2), "not a Tensor"),
        (lambda: vsoed.Censored(D.Dirichlet(torch.ones(3)), 0.1), "single numbers"),
        (lambda: vsoed.Censored(D.Normal(torch.ones(3), 1.0), [1, 2]), "does not broadcast"),
        (lambda: vsoed.check(problem_of(lambda p, d: {"y": vsoed.Censored(D.VonMises(p["a"], 1.0), 0)})), "no `cdf`"),
        (lambda: vsoed.check(problem_of(limited(below=lambda x: 0), limited(below=lambda x: 1))), "other limits"),
    ],
)
def test_what_cannot_be_censored_says_why(declare, message):
    with pytest.raises(vsoed.InputError, match=message):
        declare()
