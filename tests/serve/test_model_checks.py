"""The server with results beyond a limit, designs that test the model, and the fit."""

from pathlib import Path

import pytest
import serving
from serving import SLOPE, UNIT, Stepper, column
from torch.distributions import Normal, Uniform

import lightning_vsoed as vsoed

FILE = Path("lab/a.csv")


def _diluted(p, d, context):
    return {"y": vsoed.Censored(Normal(5 + p["a"], 2.0), below=2 * d["x"] + context["blank"])}


diluted = vsoed.Problem(vsoed.Model(_diluted, SLOPE), UNIT, 6, context={"blank": Uniform(0.0, 2.0)})


def test_a_result_beyond_a_limit_is_kept_as_such(serve):
    client = serve(Stepper(serving.assay))
    for stage, text in enumerate(["<2", "BLQ", "<LOQ", "> 9"]):
        assert client.tell(stage, {"y": text}) == client.tell(stage, {"y": text})
    assert column("y") == ["<2", "<2", "<2", ">9"] == [run["observation"]["y"] for run in client.runs()[:4]]
    assert "the problem's limit is <2" in client.tell(4, {"y": "<3"}, status=422)["detail"]
    client.undo(3)
    assert client.get("/experiments/a/undone").json()[0]["observation"] == {"y": ">9"}
    assert client.get("/problem").json()["observation"][0]["hint"] == "a number, or <2 or >9"


def test_a_mark_for_a_result_without_a_limit_says_how_to_declare_one(serve):
    assert "Censored(distribution, below=2)" in serve(serving.stepper).tell(0, {"y": "<2"}, status=422)["detail"]


def test_a_censored_result_stays_so_when_a_correction_moves_its_limit(serve):
    client = serve(Stepper(diluted))
    client.put("/experiments/a/context", json={"blank": 1})
    client.tell(0, {"y": "BLQ"}, design={"x": 0.5})
    client.tell(1, {"y": 2.75}, design={"x": 0.5})
    assert column("y") == ["<2", "2.75"]
    assert client.save(client.runs()[0], {}, design={"x": 0.25})["observation"] == {"y": "<1.5"}
    moved = client.patch("/experiments/a/context", json={"old": {"blank": 1}, "new": {"blank": 1.5}})
    assert moved.status_code == 204 and column("y") == ["<2", "2.75"]
    refused = client.patch("/experiments/a/context", json={"old": {"blank": 1.5}, "new": {"blank": 2}})
    assert "Experiment 2: y is 2.75, beyond the limit" in refused.json()["detail"] and column("blank") == ["1.5"] * 2


def test_the_runs_that_test_the_model_are_marked(serve):
    planner = vsoed.Planner(vsoed.Problem(serving.line.models, UNIT, 4, batch=4), particles=256, checks=0.25)
    marked, experiment = [run["check"] for run in serve(planner).runs()], planner.start()
    assert sum(marked) == 1 and marked == [planner.is_check(stage) for stage in range(4)]
    assert experiment.is_check(experiment.upcoming()[marked.index(True)])
    Path("lab/b.csv").write_text("x,y\n" + "1,0.5\n" * 4)
    assert not any(run["check"] for run in serve(planner).runs("b"))  # the planner did not choose these


def test_the_fit_names_an_outlier_as_the_page_does_and_draws_the_exact_band(serve):
    client = serve(vsoed.Problem(serving.line.models, UNIT, 12))
    FILE.write_text("x,y\n0.1,(pending)\n0.5,\n" + "1,0.4\n1,0.6\n" * 3 + "0,0.1\n0,2\n0,-0.1\n")
    fit, figures = client.get("/experiments/a/fit").json(), client.get("/experiments/a/beliefs").json()
    assert not fit["fits"] and any(text.startswith("Experiment 10: y is 2") for text in fit["findings"])
    assert figures["verdict"] == fit
    (drawn,) = figures["fits"]
    assert [(point["number"], point["x"], point["y"]) for point in drawn["points"]][5:7] == [(8, 1, 0.6), (9, 0, 0.1)]
    assert len(drawn["points"]) == 9 and drawn["points"][7]["residual"] > 3
    mean, sd = 3 / 6.09, (0.09 + 0.09 / 6.09) ** 0.5
    assert drawn["chart"]["band"][-1] == pytest.approx([1, mean - 1.645 * sd, mean, mean + 1.645 * sd], abs=0.06)


def test_with_several_design_variables_the_measured_stands_against_the_predicted(serve):
    model = vsoed.Model(lambda p, d: {"y": Normal(p["a"] * d["x"] + d["z"], 0.01)}, SLOPE)
    client = serve(vsoed.Problem(model, UNIT | {"z": vsoed.Interval(0, 9)}, 6))
    FILE.write_text("x,z,y\n1,0,0.5\n0.5,4,4.25\n")
    (drawn,) = client.get("/experiments/a/beliefs").json()["fits"]
    assert drawn["chart"]["x"]["title"] == "predicted"
    assert [point["x"] for point in drawn["points"]] == pytest.approx([0.5, 4.25], abs=0.02)
