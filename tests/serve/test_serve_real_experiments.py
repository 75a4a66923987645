"""The server with context, failed runs, a stopping rule, rounds, labels and candidates."""

import csv
from pathlib import Path

import problems
import pytest
import serving

FILE = Path("lab/a.csv")


def test_context_failed_runs_and_a_stopping_rule(serve):
    client = serve(serving.dosing, until={"a": 0.12})
    assert "needs its context" in client.ask()["detail"]
    assert client.put("/experiments/a/context", json={"height": 2}).status_code == 422 and not FILE.exists()
    for weight in (18, 81):
        first = client.put("/experiments/a/context", json={"weight": weight}).json()
    assert first == client.ask() and first["context"] == {"weight": 81} and FILE.read_text().count("\n") == 2
    failed = client.tell(0, None)
    assert "no result" in failed["warnings"][0] and failed == client.tell(0, None)
    assert failed["posterior"]["parameters"]["a"]["sd"] == pytest.approx(1, abs=0.15)
    assert client.put("/experiments/a/context", json={"weight": 18}).status_code == 409
    assert client.undo(0) == first
    answer = client.tell(0, {"level": 1.0, "nausea": None})
    while answer["design"]:
        answer = client.tell(answer["stage"], {"level": 0.6 * answer["design"]["dose"], "nausea": "no"})
    assert answer["stopped"] and answer["stage"] < 8 and answer["posterior"]["parameters"]["a"]["sd"] <= 0.12
    assert client.get("/experiments/a/beliefs").json()["goals"][0]["share"] == 1


def test_a_policy_takes_context_and_failed_runs_and_stops(serve):
    client = serve(problems.quick(serving.dosing, 12), until={"a": 0.6})
    answer = client.put("/experiments/a/context", json={"weight": 81}).json()
    assert answer["context"] == {"weight": 81} and not answer["stopped"]
    answer = client.tell(0, None)
    assert "no result" in answer["warnings"][0]
    while answer["design"]:
        answer = client.tell(answer["stage"], {"level": 0.6 * answer["design"]["dose"], "nausea": "no"})
    assert answer["stopped"] and answer["stage"] < 8 and answer["posterior"]["parameters"]["a"]["sd"] <= 0.6


@pytest.mark.parametrize(("problem", "trained"), [(serving.plates, 0), (serving.samples, 0), (serving.plates, 1)])
def test_a_rounds_results_come_in_any_order(serve, problem, trained):
    advisor = problems.quick(problem, trained) if trained else problem
    client = serve(advisor)
    designs = client.ask()["designs"]
    assert len(designs) == problem.batch
    last = client.tell(0, {"y": 0.7}, design=designs[-1])
    assert last["designs"] == designs[:-1] and FILE.read_text().count("(pending)") == len(designs) - 1
    client = serve(advisor)
    answers = [last] + [client.tell(stage, {"y": stage / 10}) for stage in range(1, len(designs))]
    rows = list(csv.DictReader(FILE.read_text().splitlines()))
    assert sorted((float(row["x"]), float(row["y"])) for row in rows) == sorted(
        zip([design["x"] for design in designs[-1:] + designs[:-1]], [0.7, 0.1, 0.2], strict=False)
    )
    client.tell(len(designs), {"y": 0.5})
    assert client.tell(0, {"y": 0.7}, design=designs[-1]) == last
    client.tell(0, {"y": 0.1}, design=designs[0], status=409)
    client.undo(len(designs))
    assert client.undo(len(designs) - 1) == answers[-2]


def test_a_planner_keeps_several_designs_under_way(serve, decay_policy):
    client = serve(serving.line)
    handed = [client.post("/experiments/a/designs", json={"count": 3}).json() for _ in range(2)]
    assert handed[0] == handed[1] == client.ask() and len(handed[0]["designs"]) == 3
    FILE.write_text("x,y,note\n0.2,(pending),oven 1\n0.9,(pending),oven 2\n")
    assert client.tell(0, {"y": 0.5}, design={"x": 0.9})["designs"] == [{"x": 0.2}]
    assert FILE.read_text() == "x,y,note\n0.2,(pending),oven 1\n0.9,0.5,oven 2\n"
    client.tell(1, {"y": 0.1})
    assert client.undo(1)["designs"] == [{"x": 0.2}]
    refusal = serve(decay_policy).post("/experiments/b/designs", json={"count": 3})
    assert refusal.status_code == 422 and "1 design at a time" in refusal.text


def test_labels_stay_text_in_the_file(serve):
    client = serve(serving.awkward)
    for stage, (side, answer) in enumerate([("=1+1", "+LEFT"), ("grün, <b>", "@right")]):
        client.tell(stage, {serving.MARKUP: answer}, design={"side": side})
    rows = list(csv.reader(FILE.read_text("utf-8-sig").splitlines()))
    assert rows == [["side", serving.MARKUP], ["'=1+1", "'+left"], ["grün, <b>", "'@right"]]
    assert FILE.read_bytes().startswith(b"\xef\xbb\xbf")


def test_a_candidate_is_asked_for_once_and_by_its_name(serve):
    client = serve(serving.items)
    first = client.ask()["design"]
    assert client.tell(0, {"right": True})["design"] != first and first["item"].startswith("Q")
    assert first["item"] in client.tell(1, {"right": False}, design=first, status=422)["detail"]


def test_the_page_draws_the_exact_posterior_of_each_stage(serve):
    client = serve(serving.line)
    FILE.write_text("x,y\n1,0.8\n0.5,0.3\n")
    (unknown,) = client.get("/experiments/a/beliefs").json()["unknowns"]
    exact = [(0, 1), (0.8 / 1.09, (0.09 / 1.09) ** 0.5), (0.95 / 1.34, (0.09 / 1.34) ** 0.5)]
    for point, (mean, sd) in zip(unknown["track"], exact, strict=True):
        assert (point["low"], point["high"]) == pytest.approx((mean - 1.645 * sd, mean + 1.645 * sd), abs=0.4 * sd)
    bars = unknown["histogram"]
    inside = sum(height for height, own in zip(bars["heights"], bars["inside"], strict=True) if own)
    assert inside / sum(bars["heights"]) == pytest.approx(0.91, abs=0.04)
