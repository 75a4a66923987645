"""What the report says in words: its advice, and whose figures it shows."""

import html
import re
from pathlib import Path

import pytest
from torch.distributions import Normal

import lightning_vsoed as vsoed
from lightning_vsoed.evaluation import report
from lightning_vsoed.evaluation.comparison import Comparison
from lightning_vsoed.problem.emulation_note import EmulationNote, LearnedRegion

SLOW, FAST, FASTEST = [0.25, 0.5, 0.75, 1.0], [0.5, 0.9, 1.5, 2.0], [1.5, 2.0, 2.5, 3.0]


def compared(**curves):
    def scores(curve):
        final = {"mean": curve[-1], "stderr": 0.01}
        by_stage = {"stage": [1, 2, 3, 4], "mean": curve, "stderr": [0.01] * 4}
        return {"measure": "sPCE", "information": final, "utility": final, "by_stage": by_stage, "notes": []}

    return Comparison.of({name: scores(curve) for name, curve in curves.items()}, 4, 0, planned=True)


@pytest.mark.parametrize(
    ("curves", "said"),
    [
        ({"policy": FAST}, "This policy was scored alone"),
        ({"policy": FAST, "random": SLOW}, "Run this policy.* 3 of the 4 .* random designs: it saves 1"),
        ({"policy": FAST, "fixed": FAST}, "Run this policy.* saves no whole experiment over the fixed design"),
        ({"policy": FAST, "greedy": FASTEST, "planner": FASTEST, "random": SLOW}, "Run the planner alone.* saves 3"),
        ({"policy": SLOW, "greedy": SLOW, "planner": SLOW, "fixed": FAST}, r"Run the fixed design, for 1.00 [^.]*\.$"),
    ],
)
def test_the_advice_names_the_best_method_and_what_that_one_saves(curves, said):
    assert re.match(said, " ".join(compared(**curves).recommendation()))


def line():
    model = vsoed.Model(lambda p, d: {"y": Normal(p["slope"] * d["x"], 0.1)}, {"slope": Normal(0.0, 1.0)})
    return vsoed.Problem(model, {"x": vsoed.Interval(0, 1)}, 4)


@pytest.fixture
def words_of(monkeypatch):
    monkeypatch.setattr(report, "planner_trajectories", lambda *_: 4)

    def words(problem, **options):
        planner = vsoed.Planner(problem, particles=128)
        effort = {"trajectories": 8, "contrasts": 1000}
        comparison = vsoed.evaluate(planner, problem, baselines=["random"], progress=False, **effort)
        vsoed.write_report("report.html", planner, problem, comparison, **options)
        body = Path("report.html").read_text(encoding="utf-8").partition("<body>")[2]
        return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())

    return words


def test_it_opens_with_the_advice_and_names_the_advisor_the_problem_and_the_version(words_of):
    words = words_of(line())
    assert words.startswith("Planner report: test_report.py Run this planner") and "emulator" not in words
    for said in ("Advisor Planner", "Parameters slope", f"lightning-vsoed {vsoed.__version__}"):
        assert said in words
    assert re.search(r"sPCE \([a-z ]+\) is a lower bound.* sNMC \([\w ]+\) is the upper bound", words)


def test_it_says_that_an_emulator_gave_the_figures(words_of):
    problem = line()
    problem.emulation = EmulationNote(2000, 0.12, 4, (LearnedRegion(()),))
    words = words_of(problem, problem_name="<kinetics>", advisor_name="Thursday's plan")
    assert "comes from an emulator fitted to 2,000 calls, whose error is 0.12 of the noise" in words
    assert "Advisor Thursday's plan Problem <kinetics>: 4 experiments" in words


def noisier():
    model = vsoed.Model(lambda p, d: {"y": Normal(p["slope"] * d["x"], 0.5)}, {"slope": Normal(0.0, 1.0)})
    return vsoed.Problem(model, {"x": vsoed.Interval(0, 1)}, 4)


def test_the_command_reports_on_a_planner_with_measured_results_and_another_world(cli, monkeypatch):
    monkeypatch.setattr(report, "planner_trajectories", lambda *_: 4)
    Path("history.csv").write_text("x,y\n1,0.5\n1,0.52\n1,0.49\n0.5,1.4\n")
    flags = ("--problem", f"{__file__}:line", "--truth", f"{__file__}:noisier", "--checks", 0.25, "--baselines", "none")
    status, out, _ = cli("report", *flags, "--trajectories", 4, "--contrasts", 10, "--history", "history.csv")
    page = Path("planner-report.html").read_text(encoding="utf-8")
    assert status == 0 and "In the other world" in out and "If the model is wrong" in page
    assert "Planner report: test_report.py:line" in page and "The results do not fit the model" in page
    assert 'alt="Measured results over the fit' in page
    assert cli("evaluate")[0] == 2
