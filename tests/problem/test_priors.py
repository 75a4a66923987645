"""Every prior is either a normalised density of its own draws, or is refused by name."""

import math
import threading

import numpy as np
import pytest
import scipy.stats
import torch
import torch.distributions as td
from problems import roll_out
from torch.distributions import Normal, constraints

import lightning_vsoed as vsoed
from lightning_vsoed.networks.standardize import Standardizer
from lightning_vsoed.problem.variables import pack
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator


def first(p, design):
    return {"y": Normal(p["a"].reshape(len(p["a"]), -1)[:, 0].double().tanh() * design["x"], 1.0)}


def problem_of(prior, observe=first, **declared):
    return vsoed.Problem(vsoed.Model(observe, {"a": prior}, **declared), {"x": vsoed.Interval(0, 1)}, 2)


def own(**changes):
    """A user's own standard normal, less or with other attributes."""
    parts = {
        "arg_constraints": {},
        "support": constraints.real,
        "sample": lambda self, shape=(): torch.randn(shape),
        "log_prob": lambda self, x: Normal(0.0, 1.0).log_prob(x),
    }
    return type("Own", (td.Distribution,), {k: x for k, x in (parts | changes).items() if x is not None})()


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: td.LKJCholesky(3), "LKJCholesky ties its entries"),
        (lambda: td.Wishart(torch.tensor(4.0), torch.eye(2)), "Wishart ties its entries"),
        (lambda: td.OneHotCategorical(torch.ones(3)), "ties its entries"),
        (lambda: td.Multinomial(5, torch.ones(3)), "ties its entries"),
        (lambda: scipy.stats.wishart(4, np.eye(2)), "wishart_frozen ties its entries"),
        (lambda: scipy.stats.vonmises_fisher([0, 0, 1], 2.0), "ties its entries"),
        (lambda: scipy.stats.multivariate_normal(cov=np.ones((2, 2)), allow_singular=True), "follows from the others"),
        (lambda: td.TransformedDistribution(Normal(0.0, 1.0), td.AbsTransform()), "not one-to-one"),
        (lambda: td.Gamma(0.001, 0.001), "fall on one value"),
        (lambda: td.Beta(0.01, 0.01), "fall on one value"),
        (lambda: td.Dirichlet(torch.full((3,), 0.001)), "fall on one value"),
        (lambda: td.InverseGamma(0.01, 0.01), "not finite|overflow"),
        (lambda: scipy.stats.norm(0, -1), "scipy cannot sample it"),
        (lambda: td.StudentT(0.01), "fall on one value"),
        (lambda: own(sample=lambda self, shape: torch.randn(shape).clamp(min=-1)), "fall on one value"),
        (lambda: own(log_prob=lambda self, x: Normal(0.0, 1.0).log_prob(x) - 0.5), "must be normalised"),
        (lambda: own(support=constraints.positive), "outside its `support`"),
        (lambda: own(support=None), "has no `support`"),
        (lambda: own(log_prob=None), "has no `log_prob`"),
        (lambda: own(sample=None), "cannot be sampled"),
        (lambda: own(sample=lambda self, shape: torch.randn(*shape, 2)), "not a tensor of shape"),
        (lambda: Normal(torch.tensor(0), torch.tensor(1)), "decimal numbers"),
    ],
)
@pytest.mark.filterwarnings("ignore:Singular sample")
def test_a_prior_that_would_lift_the_bound_above_the_truth_is_refused(prior, message):
    with pytest.raises(vsoed.InputError, match=rf'prior\["a"\].*({message})'):
        problem_of(prior())


def test_such_a_prior_serves_as_a_nuisance():
    problem = problem_of(Normal(0.0, 1.0), nuisance={"root": td.LKJCholesky(3)})
    assert list(problem.models[0].nuisance.irregular) == ["root"]
    roots = roll_out(problem, None, 2000).nuisance.view(-1, 3, 3)
    torch.testing.assert_close((roots @ roots.mT).diagonal(0, 1, 2), torch.ones(2000, 3).double(), atol=1e-5, rtol=0)
    assert roots[:, 1, 0].var() == pytest.approx(1 / 4, abs=0.02)  # a correlation is Beta(3/2, 3/2) on -1 to 1


ENTROPIES = {
    "vague gamma": (td.Gamma(0.01, 0.01), None),
    "sparse shares": (td.Dirichlet(torch.full((3,), 0.05)), None),
    "horned beta": (td.Beta(0.2, 0.2), None),
    "wide log-normal": (td.LogNormal(0.0, 50.0), None),
    "sharp gamma": (td.Gamma(1e6, 1.0), scipy.stats.gamma(1e6).entropy()),
    "gumbel": (td.Gumbel(5e9, 200.0), None),
    "half-normal": (td.HalfNormal(2.0), None),
    "own": (own(), 0.5 * math.log(2 * math.pi * math.e)),
    "newer normal": (scipy.stats.Normal(mu=1.0, sigma=2.0), 0.5 * math.log(8 * math.pi * math.e)),
    "newer, shifted": (3 * scipy.stats.Uniform(a=0.0, b=2.0) + 1, math.log(6)),
    "categorical": (td.Categorical(torch.ones(4)), math.log(4)),
    "count": (td.Poisson(3.0), scipy.stats.poisson(3).entropy()),
    "day": (scipy.stats.randint(1, 366), math.log(365)),
    "newer count": (scipy.stats.Binomial(n=5, p=0.3), scipy.stats.binom(5, 0.3).entropy()),
    "angle": (vsoed.Angle(0, 360), math.log(360)),
}


@pytest.mark.parametrize("name", ENTROPIES)
def test_an_accepted_prior_keeps_its_entropy_and_has_no_atom_for_a_posterior_to_sit_on(name):
    distribution, entropy = ENTROPIES[name]
    prior = Simulator(problem_of(distribution)).problem.models[0].prior
    with seeded(0):
        values = prior.sample(20_000)
    surprise = -prior.log_prob(values, 20_000)
    entropy = float(distribution.entropy()) if entropy is None else entropy
    assert surprise.mean() == pytest.approx(entropy, abs=4 * float(surprise.std()) / 20_000**0.5 + 1e-5)
    if not prior.variables[0].discrete:
        matrix, standardizer = pack(prior.variables, values, surprise), Standardizer(prior.variables)
        standardizer.fit(matrix)
        z, log_det = standardizer(matrix)
        assert max(int(column.unique(return_counts=True)[1].max()) for column in z.T) < 40
        assert (Normal(0.0, 1.0).log_prob(z).sum(1) + log_det + surprise).mean() < 0.01  # the bound with no data


def test_a_discrete_prior_has_no_mass_off_its_values():
    prior = problem_of(td.Poisson(3.0)).models[0].prior
    mass = prior.log_prob({"a": torch.arange(-1, 40, 0.5)}, 82).exp()
    assert mass.sum() == pytest.approx(1, abs=1e-6) and mass[1::2].sum() == mass[0] == 0
    assert prior.variables[0].low == (0,) and prior.variables[0].high == (scipy.stats.poisson(3).isf(1e-7),)


@pytest.mark.parametrize(
    ("prior", "mean", "period"),
    [
        (td.VonMises(0.0, 1.0), torch.cos, (-math.pi, math.pi)),
        (scipy.stats.vonmises(1.0, loc=3.0), torch.cos, (-math.pi, math.pi)),
        (vsoed.Angle(0, 24), torch.cos, (0, 24)),
        (td.Uniform(0.0, 6.283), torch.sin, (0, 6.283)),
        (td.Uniform(-180.0, 180.0), lambda a: a.deg2rad().sin(), (-180, 180)),
        (td.Uniform(-180.0, 180.0), lambda a: (a / 100).square(), None),
        (td.Uniform(0.0, 2 * math.pi), lambda a: (a / 2).sin(), None),
    ],
)
def test_angles_are_known_or_found(prior, mean, period):
    for noisy in (lambda m: Normal(m, 0.1), lambda m: m + 0.1 * torch.randn_like(m)):
        problem = problem_of(prior, lambda p, d, noisy=noisy: {"y": noisy(mean(p["a"]) + d["x"])})
        assert Simulator(problem).spec.models[0].parameters[0].period == (period and pytest.approx(period))


def drifting(p, design, state):
    mean = p["a"] * design["x"] + state.get("drift", 0)
    state["drift"] = torch.randn_like(mean)
    return {"y": Normal(mean, 0.1)}


@pytest.mark.parametrize(
    "observe",
    [
        lambda p, d: {"y": Normal(p["a"] + 0.3 * torch.randn_like(d["x"]), 0.02)},
        lambda p, d: {"y": Normal(p["a"], 0.1 + torch.rand_like(d["x"]))},
        lambda p, d: {"y": Normal(p["a"] + 5 * (torch.rand_like(d["x"]) < 1e-3), 0.1)},
        lambda p, d: {"y": Normal(p["a"] + torch.tensor(np.random.default_rng().normal(size=len(d["x"]))), 0.1)},
        lambda p, d, stage: {"y": Normal(p["a"] + stage * torch.randn_like(d["x"]), 0.1)},
        vsoed.from_numpy(lambda p, d, rng: {"y": scipy.stats.poisson(rng.gamma(2, np.exp(p["a"])))}),
        drifting,
    ],
)
def test_noise_drawn_inside_observe_makes_the_likelihood_implicit(observe):
    simulator = Simulator(problem_of(Normal(0.0, 1.0), observe))
    assert not simulator.explicit and "draws noise of its own" in simulator.why_implicit


def test_an_unused_generator_leaves_it_explicit():
    observe = vsoed.from_numpy(lambda p, d, rng: {"y": scipy.stats.norm(p["a"] * d["x"], 1), "z": scipy.stats.norm()})
    assert Simulator(problem_of(Normal(0.0, 1.0), observe)).explicit


def locked():
    lock = threading.Lock()
    return vsoed.per_sample(lambda p, d: {"y": p["a"] + lock.locked()}, workers=1)


def keeps_a_lock(p, design, state):
    state["lock"] = threading.Lock()
    return {"y": p["a"]}


def declared(**more):
    return vsoed.Problem(problem_of(Normal(0.0, 1.0)).models, {"x": vsoed.Interval(0, 1)}, 2, **more)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: vsoed.Choice({"dose": [1, 2], "hours": [2, 4]}), "use Candidates"),
        (lambda: vsoed.Choice([(1, 2), (3, 4)]), "use Candidates"),
        (lambda: vsoed.Choice(np.eye(2)), "use Candidates"),
        (lambda: vsoed.Choice("items.csv"), "use Candidates"),
        (lambda: vsoed.Interval(0, 1, 0.1), "For steps, use Choice"),
        (lambda: vsoed.Times(0, 1, min_gap="1 h"), "min_gap is '1 h'"),
        (lambda: vsoed.Moves(0, 1, "far"), "max_distance must be a number"),
        (lambda: vsoed.Angle(1, 1), "the lower one first"),
        (lambda: vsoed.Model(first, {("a", "b"): Normal(0.0, 1.0)}), "a tuple of names takes Samples"),
        (lambda: problem_of(Normal(0.0, 1.0), exchangeable=3), "exchangeable is 3"),
        (lambda: problem_of(Normal(0.0, 1.0), warm_start=0.5), "warm_start must be a function"),
        (lambda: problem_of(Normal(0.0, 1.0), bank="runs"), "Give a vsoed.Bank"),
        (lambda: problem_of(Normal(0.0, 1.0), probability="half"), "probability is 'half'"),
        (lambda: problem_of(Normal(0.0, 1.0), locked()), "cannot send <lambda>.*lock.*workers=0"),
        (lambda: problem_of(Normal(0.0, 1.0), lambda p, d: {"y": p["a"] * 1j}), "complex"),
        (lambda: problem_of(Normal(0.0, 1.0), lambda p, d: {"y": own()}), "no batch shape"),
        (lambda: problem_of(Normal(0.0, 1.0), lambda p, d, context: {}), "asks for context, but there is none"),
        (lambda: declared(cost=lambda design: "free"), "cost.* returned a str, 'free'"),
        (lambda: problem_of(Normal(0.0, 1.0), vsoed.per_sample(keeps_a_lock, 1)), "results and state back.*workers=0"),
        (lambda: problem_of(Normal(0.0, 1.0), warm_start=lambda p: {"z": p["a"]}), "for each of .'x'"),
        (lambda: problem_of(Normal(0.0, 1.0), log_likelihood_bound=lambda p: "high"), "log_likelihood_bound.* a str"),
        (lambda: problem_of(Normal(0.0, 1.0), bank=vsoed.Bank(lambda p: p, keep=lambda r: None)), "keep.* NoneType"),
        (lambda: vsoed.from_numpy(max), "arguments are unknown"),
        (lambda: vsoed.Goal(model="much"), "goal.model is 'much'"),
        (lambda: declared(batch=3), "batch.* is 3"),
        (lambda: declared(context={"x": Normal(0.0, 1.0)}), "names of their own"),
        (lambda: declared(labels={"z": ["up", "down"]}), 'labels names "z"'),
        (lambda: declared(labels={"y": ["up", "UP"]}), "differ in more than case"),
        (lambda: declared(labels={"y": ["up", "down"]}), "labels stand for 0 to 1"),
        (lambda: declared(labels={"a": ["up", "down"]}), "must take the values 0 to 1"),
    ],
)
def test_what_cannot_be_used_names_the_argument_and_the_mend(declare, message):
    with pytest.raises(vsoed.InputError, match=message):
        vsoed.check(declare())
