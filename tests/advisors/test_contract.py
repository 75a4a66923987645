"""One contract for every advisor. A new kind of advisor adds a line to ``ADVISORS``."""

import functools
import math
import re
from pathlib import Path

import problems
import pytest
import torch

import lightning_vsoed as vsoed
from lightning_vsoed.cli.problems import load_advisor
from lightning_vsoed.evaluation import report

PROBLEM = problems.linear(horizon=3)
ROWS = [{"d": 0.7, "y": 1.0}, {"d": 0.6, "y": 0.5}]
FEW = {"trajectories": 8, "contrasts": 200}


class Sweep(vsoed.Advisor):
    def propose(self, history):
        return torch.full((len(history), 1), 0.5 + 0.1 * history.stage)


@functools.cache
def policy():
    return problems.quick(PROBLEM, 2)


def planner(*policy):
    return vsoed.Planner(PROBLEM, *policy, particles=256)


ADVISORS = {
    "policy": policy,
    "planner": planner,
    "planner with policy": lambda: planner(policy()),
    "protocol": lambda: vsoed.Protocol(PROBLEM, [0.7, 0.6, 0.25]),
    "own rule": lambda: Sweep(PROBLEM, posterior_from=planner()),
}
pytestmark = pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")


@pytest.fixture(scope="module", params=ADVISORS)
def advisor(request):
    return ADVISORS[request.param]()


def test_it_describes_its_problem(advisor):
    assert isinstance(advisor, vsoed.Advisor) and advisor.duplicates(advisor)
    assert (advisor.horizon, advisor.design_names, advisor.observation_names) == (3, ["d"], ["y"])
    assert advisor.weights == {"parameters": 1.0}


def test_live_batched_and_simulated_designs_are_the_same(advisor):
    runs = vsoed.plots.Diagnostics(advisor, PROBLEM, 4).trajectories
    experiment = advisor.start()
    for stage in range(3):
        batched = advisor.design(runs.designs[:, :stage], runs.observations[:, :stage])
        assert torch.allclose(batched, runs.designs[:, stage], atol=1e-4)
        assert experiment.ask()["d"] == pytest.approx(float(batched[0]), abs=1e-4)
        experiment.tell({"y": float(runs.observations[0, stage])}, {"d": float(runs.designs[0, stage])})
    assert experiment.finished and experiment.ask() is None


def test_undo_and_a_saved_history_lead_back_to_the_same_design(advisor):
    experiment = advisor.start(ROWS[:1])
    design = experiment.ask()
    experiment.save("history.csv")
    experiment.tell({"y": 0.3})
    experiment.undo()
    assert experiment.ask() == design == advisor.start("history.csv").ask()


def test_a_posterior_that_claims_to_be_exact_is(advisor):
    gains, seen = problems.gain(torch.tensor([0.7, 0.6])), torch.tensor([1.0, 0.5])
    precision = 1 + 4 * float(gains @ gains)
    found = advisor.start(ROWS).posterior().summary()["parameters"]["theta"]
    assert found["low"] < found["median"] < found["high"]
    if advisor.exact_posterior:
        assert found["mean"] == pytest.approx(4 * float(gains @ seen) / precision, abs=0.05)
        assert found["sd"] == pytest.approx(precision**-0.5, rel=0.1)


def test_its_score_is_the_information_of_its_designs(advisor):
    designs = vsoed.plots.Diagnostics(advisor, PROBLEM, 8).trajectories.designs
    found = vsoed.score(advisor, PROBLEM, trajectories=64, contrasts=500)["information"]
    assert found["mean"] == pytest.approx(float(problems.linear_information(designs).mean()), abs=3 * found["stderr"])


def test_it_is_evaluated_is_a_baseline_and_gets_a_report(advisor, monkeypatch):
    monkeypatch.setattr(report, "planner_trajectories", lambda *_: 8)
    rival = Sweep(PROBLEM)
    comparison = vsoed.evaluate(advisor, PROBLEM, baselines=[rival, "random"], progress=False, **FEW)
    assert [row[0] for row in comparison.table()[1:]] == [f"this {advisor.kind}", "Sweep", "random designs"]
    swapped = vsoed.evaluate(rival, PROBLEM, baselines=[advisor], progress=False, **FEW)["scores"]
    assert [own["information"] for own in swapped.values()] == [
        comparison["scores"][name]["information"] for name in ("Sweep", "policy")
    ]
    vsoed.write_report("report.html", advisor, PROBLEM, comparison)
    assert f"this {advisor.kind}" in Path("report.html").read_text(encoding="utf-8")


def test_it_is_served(advisor, serve):
    client = serve(advisor)
    experiment = advisor.start()
    assert client.ask()["design"] == experiment.ask()
    experiment.tell({"y": 0.4})
    assert client.tell(0, {"y": 0.4})["design"] == experiment.ask()


def test_a_rule_with_no_posterior_gives_designs_and_says_what_it_lacks():
    rule = Sweep(PROBLEM)
    experiment = rule.start(ROWS)
    assert experiment.ask() == {"d": pytest.approx(0.7)}
    for lacking in (experiment.posterior, lambda: vsoed.score(rule, PROBLEM, measure="variational")):
        with pytest.raises(vsoed.InputError, match="posterior_from="):
            lacking()
    with pytest.raises(vsoed.InputError, match="no posterior, so it cannot stop early"):
        rule.start(until={"theta": 0.1})


@pytest.mark.parametrize(
    ("design", "said"),
    [([0.5], "returned a list"), (torch.zeros(1), r"shape \(1,\)"), (1.5, "d is 1.5"), (math.nan, "not finite")],
)
def test_a_rule_that_gives_no_design_of_the_problem_is_refused(design, said):
    class Broken(vsoed.Advisor):
        def propose(self, history):
            return torch.full((len(history), 1), design) if isinstance(design, float) else design

    for use in (Broken(PROBLEM).start().ask, lambda: vsoed.score(Broken(PROBLEM), PROBLEM, **FEW)):
        with pytest.raises(vsoed.InputError, match=rf"Broken.propose\(\).*{said}"):
            use()


def test_only_the_advisors_package_asks_which_advisor_it_holds():
    asking = re.compile(r"isinstance\([^)]*\b(Policy|Planner|Protocol)\b")
    files = [path for path in problems.ROOT.glob("lightning_vsoed/*/*.py") if path.parent.name != "advisors"]
    assert [path.name for path in files if asking.search(path.read_text(encoding="utf-8"))] == []


def test_the_rule_in_the_docs_runs_as_printed(monkeypatch, capsys):
    page = (problems.ROOT / "docs/api.md").read_text(encoding="utf-8")
    code = re.search(r"```python\n(class Doubling.*?)```", page, re.DOTALL)[1]
    monkeypatch.setattr(vsoed, "evaluate", functools.partial(vsoed.evaluate, **FEW))
    Path("rule.py").write_text(f"import torch\nimport lightning_vsoed as vsoed\n{code}", encoding="utf-8")
    assert load_advisor("rule.py").start([{"time": 0.25, "signal": 0.8}]).ask() == {"time": 0.5}
    assert re.search(r"this advisor .*\n  planner .*\n  random designs", capsys.readouterr().out)
