"""The gallery's problems, loaded and simulated in this process."""

import runpy

import pytest
from problems import ROOT, roll_out

import lightning_vsoed as vsoed
from lightning_vsoed.seeding import seeded

PATHS = {path.stem: path for path in sorted(ROOT.glob("examples/*/*.py"))}
#: The information of random designs in nats, from a judge that shares no code with the package.
RANDOM = {
    "ramsey": 2.72, "lorentzian": 5.13, "sources_10d": 0.44, "pendulum": 2.28, "cart_pole": 4.72, "two_links": 8.49,
    "weibull": 1.73, "items": 0.71, "discounting": 1.82, "pharmacokinetic": 3.30, "enzyme": 5.64,
}  # fmt: skip


def load(name):
    return runpy.run_path(str(PATHS[name]))["problem"]


@pytest.mark.parametrize("name", RANDOM)
def test_random_designs_score_what_another_judge_found(name):
    problem, count = load(name), 24 if RANDOM[name] > 4 else 100
    metric = vsoed.ContrastiveBounds(problem, 20_000 if RANDOM[name] > 8 else 2_000)
    with seeded(0):
        metric.update(roll_out(problem, None, count))
    lower, upper = metric.compute().values()
    assert lower.mean - 3 * lower.stderr < RANDOM[name] < upper.mean + 3 * upper.stderr


@pytest.mark.parametrize(
    ("name", "panel"), [("formulation", "ethanol"), ("dose_finding", "response"), ("adaptive_test", "difficulty")]
)
def test_the_planner_runs_a_real_experiment_and_its_designs_are_drawn(name, panel):
    diagnostics = vsoed.plots.Diagnostics(vsoed.Planner(load(name), particles=128), load(name), 2)
    assert panel in [ax.get_ylabel() for ax in vsoed.plots.design_paths(diagnostics).axes]


def test_the_adaptive_test_stops_at_its_precision(capsys):
    with seeded(0):
        test = runpy.run_path(str(PATHS["adaptive_test"]), run_name="__main__")["test"]
    assert test.stopped and test.stage < 30 and test.posterior().summary()["parameters"]["ability"]["sd"] <= 0.25
    assert "'item': 'Q0" in capsys.readouterr().out
