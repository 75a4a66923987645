"""The learned likelihood against the true one, for each kind of result and each feature of a problem."""

import pytest
import torch
from torch.distributions import Bernoulli, Beta, LogNormal, Normal, Poisson, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.emulation.likelihood import NUISANCE
from lightning_vsoed.seeding import seeded

pytestmark = pytest.mark.filterwarnings("ignore:The emulator's")
PRIOR, DESIGN = {"a": Normal(0.0, 1.0)}, {"x": vsoed.Interval(0, 1)}


@pytest.fixture(autouse=True)
def short_and_seeded(effort):
    effort(0.1)
    with seeded(0):
        yield


def emulate(observe, calls=1000, horizon=5, prior=PRIOR, design=DESIGN, **more):
    problem = vsoed.Problem(vsoed.Model(observe, prior), design, horizon, **more)
    return vsoed.emulate(problem, calls, progress=False)


def inputs(count=4000):
    return {"a": torch.randn(count)}, {"x": torch.rand(count)}


def draws(laws):
    return {name: law.sample() for name, law in laws.items()}


def divergence(true, learned):
    """In nats for each result."""
    return sum(float((true[name].log_prob(y) - learned[name].log_prob(y)).mean()) for name, y in draws(true).items())


LAWS = {
    "positive": lambda p, d: {"y": LogNormal(3 * p["a"] * d["x"] - 9, 0.3)},
    "bounded": lambda p, d: {"y": Beta(4 * (p["a"] * d["x"]).exp(), 3.0)},
    "count": lambda p, d: {"y": Poisson(3 * (p["a"] * d["x"]).exp())},
    "yes/no": lambda p, d: {"y": Bernoulli(logits=3 * (p["a"] - d["x"]))},
}


@pytest.mark.parametrize("kind", LAWS)
def test_a_samplers_law_is_learned_on_a_scale_that_it_finds(kind, effort):
    effort(0.5 if kind == "count" else 0.2)
    fast, (p, design) = emulate(lambda p, design: draws(LAWS[kind](p, design)), 2000), inputs()
    learned = fast.models[0].observe(p, design)
    # A density that does not integrate to one could give a divergence below zero.
    assert -0.005 < divergence(LAWS[kind](p, design), learned) < 0.03
    assert LAWS[kind](p, design)["y"].support.check(learned["y"].sample()).all()
    assert fast.accuracy.models[0].coverage == pytest.approx(0.9, abs=0.06)


def test_a_choice_and_its_response_time_keep_their_dependence():
    def observe(p, design):
        choice = Bernoulli(logits=p["a"] * design["x"]).sample()
        return {"choice": choice, "time": LogNormal(choice - 0.3 * p["a"], 0.2).sample()}

    p, design = {"a": torch.ones(4000)}, {"x": torch.full((4000,), 0.5)}
    found = draws(emulate(observe).models[0].observe(p, design))
    assert found["choice"].mean() == pytest.approx(0.622, abs=0.05)
    for choice in (0, 1):
        assert found["time"][found["choice"] == choice].log().mean() == pytest.approx(choice - 0.3, abs=0.08)


def test_a_vector_keeps_its_correlation():
    def observe(p, design):
        return {"y": (p["a"] + torch.randn_like(p["a"]))[:, None] + 0.5 * torch.randn(len(p["a"]), 3)}

    p, design = inputs()
    residuals = emulate(observe).models[0].observe(p, design)["y"].sample() - p["a"][:, None]
    assert residuals.T.cov().allclose(1 + 0.25 * torch.eye(3), atol=0.15)


def test_a_solvers_reported_error_is_its_true_error_and_widens_its_noise():
    def observe(p, design):
        return {"y": Normal((4 * p["a"] * design["x"]).sin(), 0.02)}

    fast, (p, design) = emulate(observe, 600), inputs()
    true, learned = observe(p, design)["y"], fast.models[0].observe(p, design)["y"]
    error = float((learned.mean - true.mean).square().mean().sqrt()) / 0.02
    # The report is from some sixty calls, which are spread otherwise than the prior.
    assert error > 1 and 1 / 1.5 < fast.accuracy.models[0].error / error < 1.5
    assert ((learned.mean - true.mean).abs() < 2 * learned.stddev).float().mean() > 0.95


def test_a_samplers_error_is_carried_at_its_true_size_for_the_horizon(effort):
    """The mean of 200 results has the variance 1/200 plus the emulator's squared error, which does not average out."""
    effort(0.05)
    problem = vsoed.Problem(vsoed.Model(lambda p, design: {"y": p["a"] + torch.randn_like(p["a"])}, PRIOR), DESIGN, 200)
    (p, design), ratios = inputs(), []
    for seed in range(5):
        learned = vsoed.emulate(problem, 200, seed=seed, progress=False).models[0].observe(p, design)["y"]
        assert learned.variance.mean() > 2
        ratios.append((((learned.mean - p["a"]).square() + 1 / 200) / (learned.variance / 200)).mean())
    assert 0.4 < torch.stack(ratios).mean() < 1.8


def test_the_reported_posterior_integrates_over_the_emulators_error():
    fast = emulate(lambda p, design: {"y": Bernoulli(logits=2 * p["a"] * design["x"]).sample()}, 300, horizon=60)
    model, results = fast.models[0], [1, 1, 0, 1] * 15
    assert fast.accuracy.models[0].carried_as == "nuisance"
    p = model.sample(100_000)
    yes = model.observe(p, {"x": torch.ones(100_000)})["y"].probs
    weights = (45 * yes.log() + 15 * (-yes).log1p()).softmax(0)
    mean = float(weights @ p["a"])
    history = [{"x": 1.0, "y": y} for y in results]
    posteriors = [vsoed.Planner(fast, seed=seed).start(history).posterior() for seed in range(3)]
    draws = torch.cat([posterior.sample(20_000) for posterior in posteriors])
    assert posteriors[0].parameter_names() == ["a"] and NUISANCE in p
    assert float(draws.mean()) == pytest.approx(mean, abs=0.02)
    assert float(draws.std()) == pytest.approx(float(weights @ (p["a"] - mean) ** 2) ** 0.5, rel=0.06)


def test_models_nuisances_context_candidates_constraints_and_predictions_carry_over():
    def observe(sign):
        def own(p, design, context):
            mean = sign * p["a"] * design["x"] + p["offset"] + context["age"] / 10 + design["weight"] + design["z"]
            return {"y": Normal(mean, 0.2)}

        return own

    prior, nuisance = {"a": Uniform(1.0, 2.0)}, {"offset": Normal(0.0, 0.2)}
    models = [
        vsoed.Model(observe(sign), prior, nuisance, predict=lambda p: {"twice": 2 * p["a"]}, name=name)
        for name, sign in (("up", 1), ("down", -1))
    ]
    items = vsoed.Candidates([{"item": name, "weight": i / 4} for i, name in enumerate("pqrs")], name="item")
    design = {("x", "z"): vsoed.Interval(0, 1), "item": items}
    problem = vsoed.Problem(models, design, 4, constraints=["x + z <= 1"], context={"age": Uniform(20.0, 60.0)})
    fast = vsoed.emulate(problem, 1000, progress=False)
    experiment = vsoed.Planner(fast, particles=256).start(context={"age": 30})
    while (asked := experiment.ask()) is not None:
        assert asked["x"] + asked["z"] <= 1 + 1e-6
        experiment.tell({"y": -1.5 * asked["x"] + 3 + "pqrs".index(asked["item"]) / 4 + asked["z"]})
    found, exact = (
        x.posterior() for x in (experiment, vsoed.Planner(problem).start(experiment.history, context={"age": 30}))
    )
    assert found.model_probabilities[1] > 0.99
    for statistic in (torch.mean, torch.std):
        assert abs(statistic(found.predict(4000, "down")) - statistic(exact.predict(4000, "down"))) < 0.06


def stepping(p, design, stage, history):
    last = history["y"][:, -1] if stage else torch.zeros_like(p["a"])
    return {"y": 0.5 * last + p["a"] * design["x"] + 0.1 * torch.randn_like(last)}


@pytest.mark.parametrize("from_table", [False, True])
def test_a_dependence_on_the_last_result_carries_over(from_table):
    problem, runs = vsoed.Problem(vsoed.Model(stepping, PRIOR), DESIGN, 4), None
    if from_table:
        (p, design), last, later = inputs(1000), torch.randn(1000), torch.arange(1000) % 4 > 0
        runs = p | design | stepping(p, design, 1, {"y": last[:, None] * later[:, None]})
        runs |= {"stage": torch.arange(1000) % 4, "last y": last.where(later, torch.nan), "last x": torch.rand(1000)}
        runs = {name: x.numpy() for name, x in runs.items()}
    observe = vsoed.emulate(problem, None if from_table else 1000, runs=runs, progress=False).models[0].observe
    one, history = torch.ones(2), {"y": torch.tensor([[0.0, -1.0], [0.0, 1.0]]), "x": torch.ones(2, 2)}
    later, first = (observe({"a": one}, {"x": one / 2}, stage=stage, history=history)["y"] for stage in (2, 0))
    assert [*later.mean.tolist(), float(first.mean[0])] == pytest.approx([0.0, 1.0, 0.5], abs=0.06)


@pytest.mark.parametrize("kind", ["solver", "sampler"])
def test_a_detection_limit_carries_over(kind, effort):
    effort(0.3 if kind == "sampler" else 0.05)

    def observe(p, design):
        return {"y": vsoed.Censored(Normal(p["a"] * design["x"], 0.3), below=-0.5)}

    fast = emulate(observe if kind == "solver" else lambda p, design: draws(observe(p, design)), 4000)
    exact = vsoed.Problem(vsoed.Model(observe, PRIOR), DESIGN, 5)
    history = [{"x": 1.0, "y": "<-0.5" if kind == "solver" else -0.5}] * 2 + [{"x": 0.3, "y": -0.2}]
    found, true = (vsoed.Planner(x).start(history).posterior().summary()["parameters"]["a"] for x in (fast, exact))
    assert [found["mean"], found["sd"]] == pytest.approx([true["mean"], true["sd"]], abs=0.05)
