"""The routes that name a run by its id; stored plates; and what a failing simulator or disk leaves behind."""

import errno
import math
import os
import re
import shutil
from pathlib import Path

import pytest
import serving
from serving import Stepper, column, rows
from torch.distributions import Normal

import lightning_vsoed as vsoed

FILE = Path("lab/a.csv")


def save_next(client, *results):
    return [client.save(client.runs()[-1], {"y": y}) for y in results]


def reverse_rows():
    header, *lines = FILE.read_text().splitlines()
    FILE.write_text("\n".join([header, *reversed(lines), ""]))


def test_an_id_lasts_from_the_proposal_through_corrections_undos_and_restarts(serve):
    (proposed,) = serve(Stepper(serving.line)).runs()
    assert not [path for path in Path("lab").iterdir() if path.name not in (".serve.lock", ".problem.json")]
    saved = serve(Stepper(serving.line)).save(proposed, {"y": 0.5})
    client = serve(Stepper(serving.line))
    corrected = client.save(saved, {"y": 0.6})
    client.take_back(corrected)
    (again,) = serve(Stepper(serving.line)).runs()
    seen = [proposed, saved, corrected, again]
    assert len({run["id"] for run in seen}) == 1 and len({run["version"] for run in seen}) == 4
    assert again["undone"] == {"design": proposed["design"], "observation": {"y": 0.6}} and rows() == []


def test_a_repeat_is_harmless_and_a_stale_view_is_told_what_changed(serve):
    client = serve(Stepper(serving.line))
    (proposed,) = client.runs()
    saved = client.save(proposed, {"y": 0.5})
    assert client.save(proposed, {"y": 0.5}) == saved
    assert "Experiment 1 has the result y 0.5" in client.save(proposed, {"y": 0.7}, 409)["detail"]
    client.save(saved | {"version": None}, {"y": 0.7}, 409)
    corrected, (second,) = client.save(saved, {"y": 0.6}), save_next(client, 0.2)
    assert "y 0.6" in client.take_back(saved, 409)
    assert "Experiment 2 has the result y 0.2" in client.take_back(corrected, 409, last=True)
    third = client.runs()[-1]
    for _ in range(2):
        client.take_back(second, last=True)
    assert "an earlier result was taken back" in client.save(third, {"y": 0.1}, 409)["detail"]
    assert column("y") == ["0.6"]


def test_a_design_in_hand_still_takes_its_result_after_a_correction(serve):
    client = serve(Stepper(serving.line))
    (first,), in_hand = save_next(client, 0.5), client.runs()[-1]
    client.save(first, {"y": 5})
    assert client.runs()[-1]["design"] != in_hand["design"]
    serve(Stepper(serving.line)).save(in_hand, {"y": 0.1})
    assert float(column("x")[1]) == in_hand["design"]["x"]


@pytest.mark.parametrize("by_stage", [False, True])
def test_undo_finds_its_result_after_the_file_was_sorted(serve, by_stage):
    client = serve(Stepper(serving.line))
    *_, last = save_next(client, 0.1, 0.2, 0.3)
    reverse_rows()
    client = serve(Stepper(serving.line))
    client.undo(2) if by_stage else client.take_back(last, last=True)
    assert column("y") == ["0.2", "0.1"]


def test_an_undone_row_comes_back_with_its_own_cells(serve):
    client = serve(Stepper(serving.line))
    FILE.write_text("who,x,y\nAnn,0.25,0.5\n")
    saved = client.save(client.runs()[0], {}, note="=cloudy, a little")
    whole = FILE.read_text()
    assert whole == 'who,x,y,note\nAnn,0.25,0.5,"\'=cloudy, a little"\n' and saved["note"] == "=cloudy, a little"
    client.undo(0)
    client = serve(Stepper(serving.line))
    (undone,) = client.get("/experiments/a/undone").json()
    assert client.post("/experiments/a/results", json=undone).status_code == 200 and FILE.read_text() == whole


def test_what_was_done_instead_goes_to_the_named_well(serve):
    client = serve(Stepper(serving.plates))
    wells = client.runs()
    client.save(wells[2], {"y": 0.5}, design=wells[0]["design"])
    assert column("y") == ["(pending)", "(pending)", "0.5"]
    for _ in range(2):
        client.save(wells[1], None)
    assert column("y") == ["(pending)", "", "0.5"]


def test_wells_keep_their_numbers_when_a_spreadsheet_sorts_and_rounds_them(serve):
    client = serve(Stepper(serving.plates))
    client.save(client.runs()[0], {"y": 0.5})
    before = client.runs()
    FILE.write_text("x,y\n" + "".join(f"{float(row['x']):.3f},{row['y']}\n" for row in reversed(rows())))
    after = client.runs()
    assert [(run["id"], run["well"]) for run in after] == [(run["id"], run["well"]) for run in before]
    assert "its design is 0.423" in client.save(before[1], {"y": 0.1}, 409)["detail"].replace("x ", "")


def test_a_plate_is_stored_when_it_is_first_shown(serve):
    shown = serve(Stepper(serving.plates)).ask()["designs"]
    client = serve(Stepper(serving.plates, shift=0.05))
    assert client.ask()["designs"] == shown != client.ask("b")["designs"]
    assert client.get("/experiments/a/csv").text.splitlines()[1:] == [f"{well['x']},(pending)" for well in shown]
    expected = [f"1,{number},{well['x']},(pending)" for number, well in enumerate(shown, 1)]
    assert client.get("/experiments/a/plate").text.splitlines() == ["plate no.,well no.,x,y", *expected]


def test_a_plate_outlasts_a_correction_until_it_is_planned_again(serve):
    client = serve(Stepper(serving.plates))
    saved = [client.save(run, {"y": 0.5}) for run in client.runs()]
    assert client.get("/experiments/a/view").json()["outdated"] is None
    plate = client.runs()[3:]
    client.take_back(saved[2])
    assert len(rows()) == 3
    client.save(client.runs()[2], {"y": 5})
    assert client.runs()[3:] == plate and client.get("/experiments/a/view").json()["outdated"] == plate[0]["id"]
    answers = []
    for _ in range(2):
        assert client.post(f"/experiments/a/runs/{plate[0]['id']}/replan").status_code == 204
        answers.append(client.runs()[3:])
    assert answers[0] == answers[1] and answers[0][0]["design"] != plate[0]["design"]
    client.save(plate[1], {"y": 0.1}, 409)


def test_a_late_sample_moves_the_well_that_it_leaves_no_room_for(serve):
    client = serve(Stepper(serving.samples))
    first, second = client.runs()
    client.post("/experiments/a/designs", json={"count": 2})
    client.save(first, {"y": 0.5}, design={"x": 0.4}, status=200)
    assert second["design"]["x"] < 0.5 and column("y") == ["0.5"]


def test_the_context_can_be_corrected_at_any_stage(serve):
    def correct(old, new):
        return client.patch("/experiments/a/context", json={"old": old, "new": new})

    client = serve(Stepper(serving.dosing))
    assert correct({}, {"weight": 810}).status_code == 204
    assert "weight is 810, outside the" in client.ask()["warnings"][0] and " kg" in client.ask()["warnings"][0]
    for stage in range(2):
        client.tell(stage, {"level": 1.0, "nausea": "no"})
    assert [correct({"weight": 810}, {"weight": 81}).status_code for _ in range(2)] == [204, 204]
    assert "is now weight 81." in correct({"weight": 810}, {"weight": 80}).json()["detail"]
    assert column("weight") == ["81.0", "81.0"] and client.ask()["warnings"] == []


def test_rows_that_the_model_rules_out_can_be_corrected_one_by_one(serve):
    client = serve(Stepper(serving.line))
    FILE.write_text("x,y\n7,0.1\n8,0.2\n")
    view = client.get("/experiments/a/view").json()
    assert view["error"].startswith("Experiment 1: x is 7")
    client.save(view["runs"][0], {}, 422, design={"x": 6})
    for run in view["runs"]:
        client.save(run, {}, design={"x": run["design"]["x"] / 10})
    assert client.ask()["stage"] == 2 and column("x") == ["0.7", "0.8"]


@pytest.mark.parametrize("sign", ["-", "?", " \u2212 "])
def test_a_lone_sign_is_no_failed_run(serve, sign):
    client = serve(Stepper(serving.line))
    assert "did the run fail?" in client.tell(0, {"y": sign}, status=422)["detail"] and not FILE.exists()


def test_the_list_marks_what_has_stopped_until_it_goes_on(serve):
    def stopped():
        return {entry["name"]: entry["stopped"] for entry in client.get("/experiments").json()}

    client = serve(Stepper(serving.line, posterior_from=vsoed.Planner(serving.line, particles=256)), until={"a": 0.5})
    FILE.write_text("x,y\n1,0.5\n")
    client.tell(0, {"y": 0.1}, name="b", design={"x": 0})
    assert stopped() == {"a": True, "b": False} and client.ask()["design"] is None
    client.post("/experiments/a/continue")
    assert client.ask()["design"] and stopped() == {"a": False, "b": False}


def test_a_goal_that_is_a_share_of_the_estimate_is_shown_as_one(serve):
    client = serve(serving.line, until={"a": "5%"})
    FILE.write_text("x,y\n1,2.18\n")  # the posterior is 2 ± 0.287
    (goal,) = client.get("/experiments/a/beliefs").json()["goals"]
    assert re.fullmatch("a: ±1[345]%, and the goal is ±5%", goal["text"])
    assert goal["share"] == pytest.approx(0.05 / 0.144, rel=0.1)


def test_a_crash_between_the_file_and_its_ledger_doubles_nothing(serve):
    client = serve(Stepper(serving.plates))
    wells = client.runs()
    shutil.copy("lab/.runs/a.json", "before.json")
    client.save(wells[1], {"y": 0.5}, design={"x": 0.9})
    shutil.copy("before.json", "lab/.runs/a.json")
    client = serve(Stepper(serving.plates))
    client.save(wells[1], {"y": 0.5}, design={"x": 0.9})
    assert [run["id"] for run in client.runs()] == [run["id"] for run in wells]
    assert column("y") == ["(pending)", "0.5", "(pending)"]


def test_a_result_is_acknowledged_though_its_ledger_cannot_be_written(serve, monkeypatch):
    def replace(source, target, real=os.replace):
        if Path(target).suffix == ".json":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(source, target)

    client = serve(Stepper(serving.line))
    monkeypatch.setattr(os, "replace", replace)
    save_next(client, 0.1, 0.2)
    assert column("y") == ["0.1", "0.2"]


@pytest.mark.parametrize("fault", ["nan", "exception"])
def test_a_passing_fault_of_the_simulator_loses_no_result_and_does_not_stick(serve, fault):
    def observe(p, d):
        if broken and fault == "exception":
            raise RuntimeError("no licence")
        return {"y": Normal(p["a"] * d["x"] * (math.nan if broken else 1), 0.1, validate_args=False)}

    broken = False
    client = serve(vsoed.Problem(vsoed.Model(observe, serving.SLOPE), serving.UNIT, 6))
    client.tell(0, {"y": 0.5}, design={"x": 1})
    broken = True
    answer = client.tell(1, {"y": 0.6}, design={"x": 1})
    assert answer["stage"] == 2 and ("NaN" if fault == "nan" else "no licence") in answer["error"]
    assert client.get("/experiments/a").status_code >= 500 and column("y") == ["0.5", "0.6"]
    broken = False
    answer = client.tell(1, {"y": 0.6}, design={"x": 1})
    assert answer["design"] and answer["warnings"] == [] and column("y") == ["0.5", "0.6"]
    assert answer["posterior"]["parameters"]["a"]["mean"] == pytest.approx(1.1 / 2.01, abs=0.02)
