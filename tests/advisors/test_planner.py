"""The planner's designs, on problems whose best designs are known."""

import math

import problems
import pytest
import torch
from planning import NORMAL, charging, problem_of, runs
from torch.distributions import Bernoulli, Gamma, Normal, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.problem.trajectories import History
from lightning_vsoed.seeding import seeded


def first(problem, **settings):
    return vsoed.Planner(problem, **settings).start().ask()


@pytest.mark.parametrize(("design_unit", "signal_unit", "offset"), [(1, 1, 0), (1e-12, 1e15, 0), (1, 1, 1e9)])
def test_it_finds_the_most_sensitive_design_in_any_units(design_unit, signal_unit, offset):
    assert first(problems.linear(2, design_unit, signal_unit, offset))["d"] / design_unit == pytest.approx(
        0.7, abs=0.02
    )


def test_it_bisects():
    def observe(p, d):
        return {"above": Bernoulli((p["a"] > d["x"]).float())}

    experiment = vsoed.Planner(problem_of(observe, {"a": Uniform(0.0, 1.0)}, horizon=16)).start()
    while design := experiment.ask():
        experiment.tell({"above": design["x"] < 1 / 3})
    assert [row["x"] for row in experiment.history[:3]] == pytest.approx([0.5, 0.25, 0.375], abs=0.03)
    found = experiment.posterior().summary()["parameters"]["a"]
    assert (found["low"], found["high"]) == pytest.approx((1 / 3, 1 / 3), abs=2**-15)


def test_it_weighs_the_cost():
    """log(1 + 100 x^2) / 2 - 2 x peaks at 0.479."""
    problem = problem_of(lambda p, d: {"y": Normal(p["a"] * d["x"], 0.1)}, cost=lambda d: 2 * d["x"])
    assert first(problem)["x"] == pytest.approx(0.479, abs=0.05)


@pytest.mark.parametrize("noise", [0.3, 1e-3])
@pytest.mark.parametrize("outcome", [lambda m, s: Normal(m, s), lambda m, s: torch.distributions.Laplace(m, s)])
def test_it_measures_what_the_goal_is_about(outcome, noise):
    def observe(p, d):
        return {"y": outcome(d["x"] * 5 * p["b"] + (1 - d["x"]) * p["a"], noise)}

    both = problem_of(observe, {"a": NORMAL, "b": NORMAL}, predict=lambda p: {"size": p["a"].abs()})
    assert first(both)["x"] > 0.9
    assert first(both, goal={"prediction": 1})["x"] < 0.05
    assert first(problem_of(observe, nuisance={"b": NORMAL}))["x"] < 0.05


def test_it_tells_models_apart_and_weighs_them_exactly():
    planner = vsoed.Planner(problems.two_models(0.3), goal=vsoed.Goal(model=1))
    experiment = planner.start()
    assert experiment.ask()["d"] > 2.8
    experiment.tell({"y": 2.0}, {"d": 3.0})
    odds = 0.3 / 0.7 * math.exp(2 - 0.2) / math.sqrt(10)
    posterior = experiment.posterior()
    assert posterior.model_probabilities.tolist() == pytest.approx([odds / (1 + odds), 1 / (1 + odds)], abs=0.02)
    exact = Normal(0.6, 0.1**0.5).log_prob(torch.tensor([0.0, 0.6]))
    assert posterior.log_prob([[0.0], [0.6]], "effect").float() == pytest.approx(exact, abs=0.08)


def test_the_posterior_predicts_and_has_no_density_outside_its_prior():
    problem = problem_of(
        lambda p, d: {"y": Normal(p["a"], 1.0)}, {"a": Gamma(2.0, 1.0)}, predict=lambda p: {"z": Normal(p["a"], 2.0)}
    )
    posterior = vsoed.Planner(problem).posterior(torch.zeros(2, 0, 1), torch.zeros(2, 0, 1))
    with seeded(0):
        draws, predicted = posterior.sample(20_000), posterior.predict(20_000)
    assert draws.shape == (20_000, 2, 1) and len(draws[:, 0].unique()) > 15_000
    assert (float(predicted.mean()), float(predicted.var())) == pytest.approx((2, 6), rel=0.04)
    assert posterior.log_prob([[[-1.0]], [[1.0]]])[:, 0].tolist() == pytest.approx([-math.inf, -1])


def test_it_takes_the_best_of_many_choices_without_repeats():
    def observe(p, d):
        return {"y": Normal(p["a"] * (-(d["well"] - 1234.2).abs() / 3).exp(), 1.0)}

    problem = problem_of(observe, design={"well": vsoed.Choice(range(3000), repeats=False)})
    assert runs(vsoed.Planner(problem), problem, 1).designs.flatten().tolist() == [1234, 1235, 1233]


def test_it_keeps_time_for_the_later_samples():
    """Both unknowns are worth measuring, the later a little more: a greedy design would pass the earlier by."""

    def observe(p, d):
        early, late = ((-((d["t"] - peak) ** 2) / 2).exp() for peak in (2, 8))
        return {"y": Normal(p["a"] * early + 1.5 * p["b"] * late, 0.1)}

    problem = problem_of(observe, {"a": NORMAL, "b": NORMAL}, {"t": vsoed.Times(0, 10)}, 2)
    assert runs(vsoed.Planner(problem), problem, 1).designs.flatten().tolist() == pytest.approx([2, 8], abs=0.4)


def test_it_walks_towards_a_place_that_is_out_of_reach():
    def observe(p, d):
        return {"y": Normal(p["a"] * ((d["x"] - 0.6).clamp(min=0) * 20 + (0.3 - d["x"]).clamp(min=0)), 0.3)}

    problem = problem_of(observe, design={"x": vsoed.Moves(0, 1, max_distance=0.2, start=(0.3,))})
    assert runs(vsoed.Planner(problem), problem, 1).designs.flatten().tolist() == pytest.approx([0.5, 0.7, 0.9])


def test_it_prepares_a_move_that_gains_nothing_at_once():
    designs = runs(vsoed.Planner(charging()), charging(), 2).designs[..., 0]
    assert (designs[:, :2] > 0.9).all() and (designs[:, -1] < 0.1).all()


def test_it_pays_now_for_a_gain_that_comes_thirteen_experiments_later():
    """Only the first two inputs reach a reading, and every input has a cost."""

    def observe(p, d, stage, history):
        delayed = history["x"][:, stage - 13] if stage >= 13 else 0
        return {"y": Normal(p["a"] * (0.3 + 10 * delayed), 1.0)}

    problem = problem_of(observe, horizon=15, cost=lambda d: 0.1 * d["x"])
    designs = runs(vsoed.Planner(problem), problem, 2).designs[..., 0]
    assert (designs[:, :2].amax(1) > 0.9).all() and (designs[:, 2:] < 0.1).all()


@pytest.mark.parametrize("case", ["mixed", "guided", "source", "charging"])
def test_a_history_has_one_design_alone_in_a_batch_or_resumed(case, mixed_policy):
    problem, policy = {
        "mixed": (problems.mixed(), None),
        "guided": (problems.mixed(), mixed_policy),
        "source": (vsoed.cases.source([1, 2], horizon=5), None),
        "charging": (charging(), None),
    }[case]
    before = torch.get_rng_state()
    batch = runs(vsoed.Planner(problem, policy, particles=512), problem, 3)
    alone = vsoed.Planner(problem, policy, particles=512)
    for stage in (problem.horizon - 1, 1):
        design = alone.design(batch.designs[2:, :stage], batch.observations[2:, :stage])
        assert design.equal(batch.designs[2:, stage])
    assert torch.get_rng_state().equal(before)


def test_a_growing_history_is_taken_in_once_and_an_edited_one_afresh():
    calls = []

    def observe(p, d, stage):
        calls.append(stage)
        return {"y": Normal(p["a"] * d["x"], 5.0)}

    planner, designs, seen = (
        vsoed.Planner(problem_of(observe)),
        torch.ones(1, 3, 1).double(),
        torch.ones(1, 3, 1).double(),
    )
    planner.believe(History(designs[:, :2], seen[:, :2]))
    calls.clear()
    planner.believe(History(designs, seen))
    assert set(calls) == {2}
    before = planner.posterior(designs, seen).summary
    seen[0, 0] = -6.0
    assert before()["parameters"]["a"]["mean"] == pytest.approx(3 / 28, abs=0.04)
    assert planner.posterior(designs, seen).summary()["parameters"]["a"]["mean"] == pytest.approx(-4 / 28, abs=0.04)


def test_it_goes_on_past_the_horizon_and_resumes_from_a_file(decay_policy):
    planner = vsoed.Planner(vsoed.cases.decay(), decay_policy, particles=512)
    experiment = planner.start(horizon=planner.horizon + 3)
    while experiment.stage < planner.horizon + 2:
        experiment.tell({"signal": math.exp(-experiment.ask()["time"])})
    experiment.save("earlier.csv")
    other = vsoed.Planner(vsoed.cases.decay(), decay_policy, particles=512)
    assert other.start("earlier.csv", horizon=planner.horizon + 3).ask() == experiment.ask() is not None
    with pytest.raises(vsoed.InputError, match="horizon"):
        planner.start("earlier.csv")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda _: vsoed.Planner(problems.bisection()), r"needs a likelihood.*vsoed\.train"),
        (lambda _: vsoed.Planner(problem_of(lambda p, d, state: {"y": Normal(p["a"], 1.0)})), "hidden state"),
        (lambda _: vsoed.Planner(problem_of(lambda p, d: {"y": Normal(p["a"].log(), 1.0)})), "NaN"),
        (lambda _: vsoed.Planner(problems.linear(), "policy.safetensors"), r"Policy\.load"),
        (lambda _: vsoed.Planner(problems.linear(), particles=3), "particles is 3"),
        (lambda _: vsoed.Planner(problems.linear(), goal={"modle": 1}), "goal is"),
        (lambda _: vsoed.Planner(problems.linear(), goal={"model": 1}), "only one model"),
        (lambda _: vsoed.Planner(problems.linear()).start(horizon=0), "horizon is 0"),
        (lambda policy: vsoed.Planner(problems.linear(), policy), "not the one that the policy was trained for"),
    ],
)
def test_refusals(make, message, decay_policy):
    with pytest.raises(vsoed.InputError, match=message):
        make(decay_policy)
