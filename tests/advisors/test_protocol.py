"""A user's own protocol: read, refused, saved, shown, scored, and found by the command."""

import functools
import math
import runpy
from pathlib import Path

import problems
import pytest
import torch
from planning import LINE, NORMAL, UNIT, problem_of
from torch.distributions import Bernoulli, Normal

import lightning_vsoed as vsoed
from lightning_vsoed.evaluation import report

DESIGN = {"x": vsoed.Interval(0, 1), "dye": vsoed.Choice(["red", "blue"])}
DYED = vsoed.Problem(LINE, DESIGN, 3)
ROWS = [{"x": 0.25, "dye": "red"}, {"x": 0.25, "dye": "red"}, {"x": 1.0, "dye": "blue"}]
SLOPE = """
import lightning_vsoed as vsoed
from torch.distributions import Normal

model = vsoed.Model(lambda p, d: {"y": Normal(p["a"] * d["x"], 0.5)}, {"a": Normal(0.0, 1.0)})
problem = vsoed.Problem(model, {"x": vsoed.Interval(0, 1)}, 2)
"""


def written(text, name="plan.csv"):
    Path(name).write_text(text, encoding="utf-8")
    return name


@pytest.mark.parametrize(
    "text",
    [
        "x,dye\n0.25,red\n0.25,red\n1,blue\n",
        "Dye;X;note\nred;0,25;first\nred;0,25;\n;;\nblue;1;last\n",
        "x,dye,replicates\n0.25,red,2\n0.5,red,0\n1,blue,\n",
    ],
)
def test_a_table_is_read_however_it_was_kept_and_saved_as_it_is_read(text):
    protocol = vsoed.Protocol(DYED, written(text))
    protocol.save("again.csv")
    assert protocol.rows == vsoed.Protocol(DYED, "again.csv").rows == ROWS


@pytest.mark.parametrize(
    "text", ["x\n0.5\n1\n", "x\n0,5\n1\n", "My plan\n\nX (mg)\n0.5\n1", "| x |\n|---|\n| 0.5 |\n| 1 |"]
)
def test_a_table_of_one_column_is_read(text):
    assert vsoed.Protocol(vsoed.Problem(LINE, UNIT, 2), written(text)).rows == [{"x": 0.5}, {"x": 1}]


@pytest.mark.parametrize(
    ("problem", "text", "message"),
    [
        (DYED, "x,colour\n0,red\n0,red\n1,red\n", "plan.csv has no column for dye"),
        (DYED, "x,dye\n0,red\n1.5,red\n1,red\n", "plan.csv, row 3.*x is 1.5"),
        (DYED, "x,dye\n0,red\n1,green\n1,red\n", "row 3.*dye.*green"),
        (DYED, "x,dye,replicates\n0,red,2.5\n", "row 2.*whole number"),
        (vsoed.Problem(LINE, UNIT, 1), "x\nabout 0.5\n1\n", "row 2.*not a number"),
        (DYED, "x,dye\n0,red\n", "has 1 experiments.*horizon is 3"),
        (vsoed.Problem(LINE, {"x": vsoed.Times(0, 1, min_gap=0.2)}, 2), "x\n0.5\n0.6\n", "row 3.*x is 0.6"),
        (
            vsoed.Problem(LINE, UNIT | {"z": UNIT["x"]}, 1, constraints=["x + z <= 1"]),
            "x,z\n0.7,0.7\n",
            r"row 2.*x \+ z <= 1",
        ),
    ],
)
def test_a_wrong_table_is_refused_by_row_and_column(problem, text, message):
    with pytest.raises(vsoed.InputError, match=message):
        vsoed.Protocol(problem, written(text))


def test_a_window_ends_where_a_hundredth_of_the_information_is_lost():
    """Two runs at 1 gain log(1 + 200) / 2, and with one of them at x, log(101 + 100 x^2) / 2."""
    protocol = vsoed.Protocol(problem_of(lambda p, d: {"y": Normal(p["a"] * d["x"], 0.1)}, horizon=2), [1, 1])
    assert protocol.windows[1]["x"] == pytest.approx((math.sqrt((201**0.99 - 101) / 100), 1), abs=0.005)
    assert protocol.table()[0] == ["x", "replicates", "window of x"] and [x[:2] for x in protocol.table()[1:]] == [
        ["1", "2"]
    ]


def test_the_fixed_baseline_is_the_best_protocol():
    problem = vsoed.Problem(LINE, {"x": vsoed.Interval(-1, 1)}, 2)
    options = {"iterations": 1, "trajectories": 200, "contrasts": 3000, "progress": False}
    comparison = vsoed.evaluate(vsoed.Protocol(problem, [0.5, 0.5]), problem, baselines=["fixed"], **options)
    found = comparison["scores"]["fixed"]["information"]
    assert comparison["fixed_rows"] == [{"x": -1}, {"x": 1}] and comparison["behind"] == ["fixed"]
    assert found["mean"] == pytest.approx(math.log(201), abs=3 * found["stderr"] + 0.1)  # sPCE is a little low


def test_the_command_improves_a_table_and_scores_both(cli):
    arguments = ["protocol", "--problem", written(SLOPE, "slope.py"), written("x\n0.1\n0.2\n"), "--trajectories", 32]
    status, out, _ = cli(*arguments, "--minutes", 0.02, "--out", "best.csv")
    assert status == 0 and Path("best.csv").read_text().split() == ["x", "1.0", "1.0"]
    assert all(text in out for text in ("window of x", "this protocol", "plan.csv", "random designs"))
    status, out, _ = cli(*arguments, "--minutes", 0)
    assert status == 0 and "0.2" in out and "This protocol is worse than random designs" in out
    for flags, message in [(["--out", "plan.csv"], "one of the inputs"), (["--out", "best.xlsx"], "end in .csv")]:
        status, _, error = cli(*arguments, *flags)
        assert status == 2 and message in error


def test_the_example_goes_from_a_schedule_to_a_better_one_and_a_report(monkeypatch):
    monkeypatch.setattr(vsoed, "optimize_protocol", functools.partial(vsoed.optimize_protocol, cycles=1))
    monkeypatch.setattr(vsoed, "evaluate", functools.partial(vsoed.evaluate, trajectories=8, contrasts=100))
    monkeypatch.setattr(report, "planner_trajectories", lambda *_: 8)
    made = runpy.run_path(str(problems.ROOT / "examples/blood_samples.py"), run_name="__main__")
    assert vsoed.Protocol(made["problem"], "better_schedule.csv").rows == made["best"].rows != made["usual"].rows
    assert "usual schedule" in Path("blood_samples.html").read_text(encoding="utf-8")


def after_a_high_result(value, stage, history):
    return value.where(history["y"][:, -1] < 4.5, torch.nan) if stage else value


@pytest.mark.parametrize("broken", ["observe", "cost"])
def test_the_planner_refuses_a_utility_that_is_nan_for_every_design(broken):
    def observe(p, d, stage, history):
        mean = p["a"] * d["x"]
        return {"y": Normal(after_a_high_result(mean, stage, history) if broken == "observe" else mean, 0.1, False)}

    def cost(d, stage, history):
        return after_a_high_result(d["x"], stage, history) if broken == "cost" else d["x"]

    planner = vsoed.Planner(problem_of(observe, cost=cost), particles=256)
    assert planner.start([{"x": 1, "y": 1.0}]).ask()
    with pytest.raises(vsoed.SimulationError, match=rf"experiment 2: {broken}\(\) returned NaN"):
        planner.design([[[1.0]]], [[[5.5]]])


def test_the_planner_refuses_nan_chances_past_the_problems_horizon():
    def observe(p, d, stage):
        return {"y": Bernoulli(logits=p["a"] * d["x"] * (math.nan if stage > 2 else 1), validate_args=False)}

    with pytest.raises(vsoed.SimulationError, match="No design can be chosen for experiment 4"):
        vsoed.Planner(problem_of(observe, {"a": NORMAL})).start([{"x": 1, "y": 1}] * 3, horizon=5).ask()
