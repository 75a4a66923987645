"""Training against answers that are known without this code."""

import math

import problems
import pytest
import torch
from problems import linear, quick, roll_out
from torch.distributions import Normal

import lightning_vsoed as vsoed

BEST = 0.5 * math.log(9)


def variational(policy, problem, trajectories=8000):
    return vsoed.score(policy, problem, measure="variational", trajectories=trajectories)


def assert_close_from_below(estimate, exact, slack):
    assert exact - slack < estimate["mean"] < exact + 3 * estimate["stderr"]


@pytest.mark.parametrize("posterior", ["mixture", "flow"])
@pytest.mark.parametrize("actor", ["stochastic", "deterministic"])
def test_each_actor_finds_the_best_design_and_each_bound_is_tight(actor, posterior):
    policy = quick(linear(), 130, actor={"kind": actor}, posterior={"kind": posterior})
    designs = roll_out(linear(), policy).designs
    exact = float(problems.linear_information(designs).mean())
    assert abs(designs.median() - 0.7) < 0.06
    assert exact > BEST - 0.06
    assert_close_from_below(variational(policy, linear())["information"], BEST, 0.1)


@pytest.mark.parametrize("config", ["paper/source-gmm-tig", "paper/source-flow-iig"])
def test_the_papers_networks_find_the_best_design(cli, config):
    small = "--data.batch_size 128 --data.trajectories 128 --data.prefill 512 --data.buffer_size 4000"
    fewer = "--model.optimizer.posterior_steps 1 --model.posterior.transforms 1 --exploration.scale 0.2"
    with open("own.yaml", "w") as file:
        file.write(f"problem: {problems.HERE}:linear")
    status, _, error = cli(
        "fit", "-c", config, "-c", "own.yaml", "--trainer.max_steps", 200, "--trainer.default_root_dir", "run",
        *small.split(), *fewer.split(), "--trainer.logger", "false",
    )  # fmt: skip
    assert status == 0, error
    policy = vsoed.Policy.load("run/policy.safetensors")
    assert problems.linear_information(roll_out(linear(), policy).designs).mean() > BEST - 0.1
    assert_close_from_below(variational(policy, linear())["information"], BEST, 0.2)


def test_adapting_beats_every_fixed_design_and_the_baselines_show_it():
    problem = problems.bisection()
    policy = quick(problem, 170)
    comparison = vsoed.evaluate(policy, problem, iterations=40, trajectories=4000, progress=False)
    score = {name: own["information"] for name, own in comparison["scores"].items()}
    assert math.log(4) + 0.3 < score["policy"]["mean"] < math.log(8) + 3 * score["policy"]["stderr"]
    assert_close_from_below(score["fixed"], math.log(4), 0.25)
    # Three uniform cuts leave parts whose expected entropy is 1/2 + 1/3 + 1/4.
    assert_close_from_below(score["random"], 13 / 12, 0.25)
    assert score["greedy"]["mean"] > score["random"]["mean"]
    assert comparison["savings"]["random"] == {"needed": 2, "saved": 1}


def test_the_greedy_baseline_does_not_look_ahead():
    """A first experiment at d = 1 teaches nothing, but makes the second a far better one."""

    def observe(p, design, stage, history):
        sensitivity = 1 - design["d"] if stage == 0 else 0.2 + 10 * history["d"][:, 0]
        return {"y": Normal(sensitivity * p["theta"], 0.5)}

    problem = vsoed.Problem(vsoed.Model(observe, {"theta": Normal(0.0, 1.0)}), {"d": vsoed.Choice([0, 1])}, 2)
    scores = vsoed.evaluate(quick(problem, 40), problem, iterations=40, progress=False)["scores"]
    ahead, myopic = 0.5 * math.log(1 + 4 * 10.2**2), 0.5 * math.log(1 + 4 * 1.04)
    for name, exact in (("policy", ahead), ("fixed", ahead), ("greedy", myopic)):
        assert scores[name]["information"]["mean"] == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize("units", [{"signal_unit": 1e6}, {"offset": 1e6}])
def test_units_do_not_matter(units):
    twin, scaled = linear(), linear(design_unit=1e-9, **units)
    scores = [variational(quick(problem, 50), problem)["information"]["mean"] for problem in (twin, scaled)]
    assert scores[1] == pytest.approx(scores[0], abs=0.05)
    assert scores[1] > BEST - 0.15


def test_a_nuisance_parameter_is_integrated_out():
    """y = theta + (d - 0.3) 4 nu + noise: at d = 0.3 the nuisance drops out."""

    def observe(p, design):
        return {"y": Normal(p["theta"] + 4 * (design["d"] - 0.3) * p["nu"], 0.5)}

    model = vsoed.Model(observe, {"theta": Normal(0.0, 1.0)}, nuisance={"nu": Normal(0.0, 1.0)})
    problem = vsoed.Problem(model, {"d": vsoed.Interval(0, 1)}, 1)
    policy = quick(problem, 90)
    design = policy.start().ask()["d"]
    scores = vsoed.score(policy, problem)
    assert design == pytest.approx(0.3, abs=0.05)
    assert scores["measure"] == "variational bound"
    assert_close_from_below(scores["information"], 0.5 * math.log1p(1 / (0.25 + 16 * (design - 0.3) ** 2)), 0.05)


@pytest.mark.parametrize("random", [False, True])
def test_each_goal_finds_its_own_design(random):
    """d = 0 measures a, which is the more uncertain, and d = 1 measures b, on which the prediction rests."""

    def observe(p, design):
        return {"y": Normal((1 - design["d"]) * p["a"] + design["d"] * p["b"], 0.5)}

    def predict(p):
        return {"z": Normal(2 * p["b"], 1.0) if random else 2 * p["b"]}

    model = vsoed.Model(observe, {"a": Normal(0.0, 3.0), "b": Normal(0.0, 1.0)}, predict=predict)
    problem = vsoed.Problem(model, {"d": vsoed.Interval(0, 1)}, 1)
    assert quick(problem, 60, goal={"parameters": 1}).start().ask()["d"] < 0.1
    policy = quick(problem, 60, goal={"prediction": 1})
    scores = vsoed.score(policy, problem)
    assert policy.start().ask()["d"] > 0.95
    # With the prior term omitted, the bound is the posterior's negative entropy. b's variance falls to 1/5.
    assert_close_from_below(scores["information"], -0.5 * math.log(2 * math.pi * math.e * (4 / 5 + random)), 0.07)
    assert "prior term is omitted" in scores["notes"][0]


def test_two_models_are_told_apart():
    problem = problems.two_models(0.3)
    policy = quick(problem, 160, goal={"model": 1})
    design = policy.start().ask()["d"]
    exact = problems.two_models_information(design, 0.3)
    scores = vsoed.score(policy, problem, trajectories=4000, contrasts=1000)
    assert design > 2.7
    assert_close_from_below(scores["information"], exact, 0.03)
    assert_close_from_below(scores["variational_bound"], exact, 0.03)
    odds = 0.3 / 0.7 * math.exp(2 - 2 / (1 + design**2)) / math.hypot(1, design)
    probabilities = policy.posterior([[[design]]], [[[2.0]]]).model_probabilities
    assert float(probabilities[0, 0]) == pytest.approx(odds / (1 + odds), abs=0.06)


def test_a_cost_shortens_the_moves():
    def moves(price):
        def cost(design, stage, history):
            return price * (design["d"] - (history["d"][:, -1] if stage else 0.0)).abs()

        problem = vsoed.Problem(linear().models, {"d": vsoed.Interval(0, 1)}, 2, cost)
        policy = quick(problem, 40)
        scores = variational(policy, problem, 1000)
        length = roll_out(problem, policy).designs.diff(dim=1, prepend=torch.zeros(1000, 1, 1)).abs().sum(1).mean()
        assert scores["cost"]["mean"] == pytest.approx(price * float(length), rel=0.1, abs=0.01)
        assert scores["utility"]["mean"] == pytest.approx(
            scores["information"]["mean"] - scores["cost"]["mean"], abs=1e-5
        )
        return length

    assert moves(5.0) < 0.2 < 0.55 < moves(0.01)


def test_discrete_designs_without_repeats_take_the_best_few():
    problem = vsoed.Problem(linear().models, {"d": vsoed.Choice([0.0, 0.2, 0.4, 0.6, 0.75, 1.0], repeats=False)}, 2)
    designs = roll_out(problem, quick(problem, 50)).designs[..., 0]
    assert (designs[:, 0] != designs[:, 1]).all()
    assert (designs.sort().values == torch.tensor([0.6, 0.75], dtype=torch.float64)).all(1).double().mean() > 0.9


def test_a_mixed_design_finds_the_setting_that_goes_with_its_choice():
    def observe(p, design):
        return {"y": Normal(problems.gain(design["d"]) * p["theta"] * (design["probe"] == 1), 0.5)}

    design = {"probe": vsoed.Choice(["dull", "sharp", "broken"]), "d": vsoed.Interval(0, 1)}
    asked = quick(vsoed.Problem(vsoed.Model(observe, {"theta": Normal(0.0, 1.0)}), design, 1), 70).start().ask()
    assert asked == {"probe": "sharp", "d": pytest.approx(0.7, abs=0.1)}


def test_the_posterior_matches_the_exact_one():
    experiment = quick(linear(), 90).start()
    for y in (1.0, 0.6):
        experiment.tell({"y": y}, {"d": 0.7})
    theta = experiment.posterior().summary()["parameters"]["theta"]
    assert theta["mean"] == pytest.approx(4 * 1.6 / 9, abs=0.06)
    assert theta["sd"] == pytest.approx(1 / 3, abs=0.04)
    assert theta["high"] - theta["low"] == pytest.approx(2 * 1.645 / 3, abs=0.12)
