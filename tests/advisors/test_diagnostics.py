"""A policy warns, by every way to its posterior, of what it was not trained on; and is quiet on its own runs."""

import json
import warnings

import problems
import pytest
import torch
from torch.distributions import Binomial, Normal, Uniform

import lightning_vsoed as vsoed

LEVEL = vsoed.Problem(
    vsoed.Model(lambda p, d: {"y": Normal(p["a"] * (0.5 + d["x"] / 2), 0.05)}, {"a": Normal(0.0, 1.0)}),
    {"x": vsoed.Interval(0, 1)},
    4,
)


@pytest.fixture(scope="module")
def policy(tmp_path_factory):
    """From its file, so that what it knows of its simulator has been through that."""
    path = tmp_path_factory.mktemp("level") / "policy.safetensors"
    problems.quick(LEVEL, 40).save(path)
    return vsoed.Policy.load(path)


def said(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return " ".join(str(warning.message) for warning in caught)


def follow(policy, results):
    experiment = policy.start()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for result in results:
            experiment.tell({"y": result})
    return experiment.history


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (lambda policy: follow(policy, [0.5, 0.5, 410]), "row 3: y is 410, far outside"),
        (lambda policy: follow(policy, [1.5, 1.5, -1.5]), "row 3: this result is very surprising"),
        (lambda policy: [{"x": 0.0, "y": 0.25}] * 4, "designs are far from those"),
    ],
)
def test_every_way_to_a_posterior_warns(policy, cli, history, message):
    rows, experiment = history(policy), policy.start()
    assert message in said(lambda: [experiment.tell({"y": row["y"]}, {"x": row["x"]}) for row in rows])
    assert message in said(experiment.posterior) and message in said(lambda: policy.start(rows))
    table = torch.tensor([[[row["x"], row["y"]] for row in rows]])
    assert message in said(lambda: policy.posterior(table[..., :1], table[..., 1:]))
    experiment.save("history.csv")
    policy.save("policy.safetensors")
    status, out, error = cli("next", "policy.safetensors", "history.csv", "--json")
    notes = " ".join(json.loads(out)["warnings"])
    assert status == 0 and error.count("warning:") == len(experiment.warnings)
    assert message.replace("row 3", "history.csv, row 4") in notes


def test_its_own_runs_seldom_raise_an_alarm_even_with_rounded_designs(policy):
    runs = problems.roll_out(LEVEL, policy, 500, seed=1)
    assert not said(lambda: policy.posterior(runs.designs.round(decimals=2), runs.observations))
    assert sum(bool(policy.diagnose(runs.history()[i : i + 1])) for i in range(100)) <= 2


def test_a_policy_with_no_forecast_still_warns_of_far_designs(policy):
    bare = vsoed.Policy(policy.agent, policy.provenance)  # as a released file opens
    assert "designs are far" in said(lambda: bare.start([{"x": 0.0, "y": 0.25}] * 4))


def test_counts_from_a_simulator_of_plain_values_and_a_context_out_of_range():
    def observe(p, design, context):
        return {"heads": Binomial(10, p["a"] * design["x"] * context["c"]).sample()}

    model = vsoed.Model(observe, {"a": Uniform(0.1, 0.9)})
    problem = vsoed.Problem(model, {"x": vsoed.Interval(0, 1)}, 2, context={"c": Uniform(0.5, 1.0)})
    policy = vsoed.VsOEDModule(problem, **problems.SMALL).policy()
    for heads in (2.5, -1):
        with pytest.raises(vsoed.InputError, match=f"row 1: heads is {heads}, but the model gives only whole numbers"):
            policy.start(context={"c": 1}).tell({"heads": heads})
    assert not said(lambda: policy.start(context={"c": 0.5}).tell({"heads": 3}))
    assert "The context c is 1.1, outside the 0.5" in said(lambda: policy.start(context={"c": 1.1}))


def test_a_policy_in_rounds_takes_its_plate_in_any_order_without_a_doubt():
    def observe(p, design, context):
        return {"y": Normal(p["u"] * design["a"] * design["strength"] + p["v"] * design["b"] * context["c"], 0.3)}

    model = vsoed.Model(observe, {"u": Normal(0.0, 1.0), "v": Normal(0.0, 1.0)})
    design = {
        ("a", "b"): vsoed.Interval(0, 1),
        "salt": vsoed.Candidates({"id": list("pqrstuv"), "strength": range(7)}, False),
    }
    problem = vsoed.Problem(model, design, 6, constraints=["a + b == 1"], context={"c": Uniform(1.0, 2.0)}, batch=3)
    problems.quick(problem, 2).save("plates.safetensors")
    policy, histories = vsoed.Policy.load("plates.safetensors"), []

    def run(order):
        experiment = policy.start(context={"c": 1.5})
        while wells := experiment.ask(3):
            for i in order:
                experiment.tell({"y": i / 2}, design=wells[i])
        histories.append(experiment.history)

    assert not said(lambda: (run((0, 1, 2)), run((2, 0, 1))))
    assert histories[0] == histories[1] and len({row["salt"] for row in histories[0]}) == 6
    assert [row["a"] + row["b"] for row in histories[0]] == pytest.approx([1] * 6, abs=1e-12)
    rest = policy.start(histories[0][:3] + histories[0][5:]).upcoming()
    assert rest == [{name: row[name] for name in policy.design_names} for row in histories[0][3:5]]
