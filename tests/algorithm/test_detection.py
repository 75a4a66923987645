"""Hints that are found by tests on the likelihood, and problems that only look as if they had some."""

import runpy

import pytest
import torch
from problems import ROOT, SMALL, fit, roll_out
from torch.distributions import Bernoulli, LogNormal, MultivariateNormal, Normal, Poisson, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.algorithm.detection import detect_hints
from lightning_vsoed.networks.heads import Posteriors
from lightning_vsoed.networks.mixture import Mixture
from lightning_vsoed.problem.variables import columns
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator
from lightning_vsoed.workflows.baselines import train_baseline

N, LINE = Normal(0.0, 1.0), {"d": vsoed.Interval(-4, 4)}
BARE = vsoed.cases.source(horizon=3, hints=False)


def problem_of(mean, prior, design=LINE, **declared):
    prior = dict.fromkeys(prior.split(), N) if isinstance(prior, str) else prior
    return vsoed.Problem(vsoed.Model(lambda p, d: {"y": Normal(mean(p, d), 0.1)}, prior, **declared), design, 6)


def peak(x):
    return 1 / (1 + (x / 0.1) ** 2)


def found(problem):
    """The exchangeable blocks and the places of the first model, with the names in a block joined by spaces."""
    names, detected = columns(problem.models[0].prior.variables), detect_hints(Simulator(problem))
    both = (detected[0].exchangeable, detected[0].places) if detected else ((), ())
    return tuple([" ".join(names[i] for i in block) for block in blocks] for blocks in both)


def two_peaks(p, d):
    return peak(d["d"] - p["a"]) + peak(d["d"] - p["b"])


def decays(p, d):
    return sum(p[size] * (-p[rate].exp() * (d["d"] + 4)).exp() for size, rate in ("au", "bw", "cv"))


def crossed(p, d):
    return sum(peak(((d["x"] - p[x]) ** 2 + (d["z"] - p[z]) ** 2).sqrt()) for x, z in ("ad", "bc"))


def differs_late(p, design, stage):
    return {"y": Normal(design["d"] * (p["a"] + (1 + (stage == 9)) * p["b"]), 0.1)}


def counted(p, design):
    return {"n": Poisson(5 + 50 * two_peaks(p, design))}


def threshold(p, design):
    return {"seen": Bernoulli(logits=20 * (design["d"] / p["a"]).log())}


def correlated(first):
    """The third parameter has the correlation ``first`` with the first, and 0.4 with the second."""
    covariance = torch.tensor([[1, 0, first], [0, 1, 0.4], [first, 0.4, 1]])
    prior = {"w": MultivariateNormal(torch.zeros(3), covariance)}
    return problem_of(lambda p, d: p["w"][:, :2].sum(1) * d["d"] + p["w"][:, 2], prior)


CASES = {
    "two peaks": (problem_of(two_peaks, "a b"), ["a", "b"], ["a", "b"]),
    "counts": (vsoed.Problem(vsoed.Model(counted, {"a": N, "b": N}), LINE, 6), ["a", "b"], ["a", "b"]),
    "a shared background": (problem_of(lambda p, d: two_peaks(p, d) + p["c"] / 20, "c a b"), ["a", "b"], ["a", "b"]),
    "a nuisance": (problem_of(lambda p, d: two_peaks(p, d) + p["c"], "a b", nuisance={"c": N}), ["a", "b"], ["a", "b"]),
    "blocks in another order": (problem_of(decays, "a b c u v w"), ["a u", "b w", "c v"], []),
    "coordinates in another order": (
        problem_of(crossed, "a b c d", {("x", "z"): vsoed.Interval(-4, 4)}),
        ["a c", "b d"],  # the same swap as that of (a, d) with (b, c)
        ["a d", "b c"],
    ),
    "unequal heights": (problem_of(lambda p, d: two_peaks(p, d) + peak(d["d"] - p["a"]) / 50, "a b"), [], ["a", "b"]),
    "unequal priors": (problem_of(two_peaks, {"a": N, "b": Normal(0.05, 1.0)}), [], ["a", "b"]),
    "equal correlations": (correlated(0.4), ["w[0]", "w[1]"], []),
    "unequal correlations": (correlated(0.0), [], []),
    "a late difference": (vsoed.Problem(vsoed.Model(differs_late, {"a": N, "b": N}), LINE, 10), [], []),
    "alike only where equal": (problem_of(lambda p, d: d["d"] * (p["a"] + p["b"]) + p["a"] * p["c"], "a b c"), [], []),
    "no effect": (problem_of(lambda p, d: p["a"] * d["d"], "a b c"), [], []),
    "a shift that is seen anywhere": (problem_of(lambda p, d: d["d"] - p["a"], "a"), [], []),
    "a phase": (problem_of(lambda p, d: (3 * (d["d"] - p["a"])).sin(), "a"), [], []),
    "a peak at twice the parameter": (problem_of(lambda p, d: peak(d["d"] - 2 * p["a"]), "a"), [], []),
    "a peak beside the parameter": (problem_of(lambda p, d: peak(d["d"] - p["a"] - 1), "a"), [], []),
    "other units": (
        problem_of(
            lambda p, d: peak((d["d"] - p["a"]) / 100), {"a": Uniform(2e3, 3e3)}, {"d": vsoed.Interval(1e3, 4e3)}
        ),
        [],
        ["a"],
    ),
    "a ratio": (
        vsoed.Problem(vsoed.Model(threshold, {"a": LogNormal(0.0, 1.0)}), {"d": vsoed.Interval(0.01, 99, log=True)}, 6),
        [],
        ["a"],
    ),
    "no likelihood": (
        vsoed.Problem(vsoed.Model(lambda p, d: {"n": counted(p, d)["n"].sample()}, {"a": N, "b": N}), LINE, 6),
        [],
        [],
    ),
}


@pytest.mark.parametrize(("problem", "exchangeable", "places"), CASES.values(), ids=CASES)
def test_what_is_detected(problem, exchangeable, places):
    assert found(problem) == (exchangeable, places)


def test_arrays_give_their_columns_and_a_mechanical_system_gives_nothing():
    sources, arm = (
        runpy.run_path(ROOT / "examples" / name)["problem"]
        for name in ("physics/sources_10d.py", "mechanics/two_links.py")
    )
    blocks = [" ".join(f"{name}[{i}]" for i in range(5)) for name in ("first", "second")]
    assert found(sources) == (blocks, blocks)
    assert found(arm) == ([], [])


@pytest.mark.parametrize("sources", [2, [1, 2, 3]])
def test_bare_sources_get_the_networks_of_the_hinted_ones(sources):
    bare, hinted = (vsoed.VsOEDModule(vsoed.cases.source(sources, hints=hints)) for hints in (False, True))
    assert bare.settings == hinted.settings and not hinted.agent.spec.detected
    torch.testing.assert_close(bare.agent.state_dict(), hinted.agent.state_dict(), rtol=0, atol=0)
    for own, declared in zip(bare.agent.spec.hinted_problem().models, hinted.agent.spec.problem.models, strict=True):
        assert own.places == declared.places and own.labellings("parameters").equal(declared.labellings("parameters"))


def test_the_run_names_what_it_detected_and_the_problem_stays_as_declared():
    module = vsoed.VsOEDModule(BARE)
    blocks = "[('x1', 'y1'), ('x2', 'y2')]"
    assert module.describe_recipe().endswith(f"; detected exchangeable={blocks} and places={blocks}")
    assert module.policy().spec == Simulator(BARE).spec


@pytest.mark.parametrize(
    "settings", [{"detect_hints": False}, {"encoder": {"kind": "padded"}}, {"goal": {"prediction": 1}, "auxiliary": 0}]
)
def test_which_runs_detect_nothing(settings):
    assert "detected" not in vsoed.VsOEDModule(BARE, **settings).describe_recipe()


def first_warm_designs(problem):
    """For a posterior that is sure of a = 1 and b = -2."""
    module = vsoed.VsOEDModule(problem, encoder={"grid": False})
    z = module.agent.belief.wanted[0].point(torch.tensor([1.0, -2.0]).expand(400, 2)).z[:, 0, :, None]
    sure = Posteriors(None, [Mixture(torch.zeros(400, 1), z, torch.full_like(z, -9), [])])
    past = torch.zeros(400, 0, 1, dtype=torch.float64)
    with seeded(0), torch.no_grad():
        return module.agent.decode(module.algorithm._warm_action(sure, past), past)


@pytest.mark.parametrize(
    ("declared", "shares"),
    [({}, (0.5, 0.5, 0)), ({"warm_start": lambda p: {"d": 0 * p["a"]}}, (0, 0, 1)), ({"places": ["a"]}, (1, 0, 0))],
)
def test_the_warm_start_measures_at_each_place_unless_the_problem_says_otherwise(declared, shares):
    designs = first_warm_designs(problem_of(lambda p, d: two_peaks(p, d) + peak(d["d"] - p["a"]), "a b", **declared))
    assert [float(((designs - x).abs() < 0.2).float().mean()) for x in (1, -2, 0)] == pytest.approx(shares, abs=0.08)


@pytest.mark.parametrize("detect", [True, False])
def test_files_and_baselines_keep_what_was_detected(detect):
    """A run that detected nothing stands for one of an earlier release."""
    first = vsoed.VsOEDModule(BARE, **SMALL, detect_hints=detect)
    fit(first, max_steps=1).save_checkpoint("last.ckpt")
    resumed = vsoed.VsOEDModule.load_from_checkpoint("last.ckpt", problem=BARE, detect_hints=True)
    first.policy().save("policy.safetensors")
    policy = vsoed.Policy.load("policy.safetensors")
    del policy.provenance.settings["detect_hints"]
    baseline = train_baseline("greedy", policy, BARE, policy.provenance.goal, 1, 0)
    assert bool(first.agent.spec.detected) == detect
    assert {own.agent.spec.detected for own in (resumed, policy, baseline)} == {first.agent.spec.detected}
    assert roll_out(BARE, policy, 4).designs.equal(roll_out(BARE, resumed.policy(), 4).designs)
