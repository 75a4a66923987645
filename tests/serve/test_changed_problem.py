"""A served folder knows the problem that it was made for."""

import json
from pathlib import Path

import pytest
import serving
from serving import SLOPE, UNIT, Stepper
from torch.distributions import Normal

import lightning_vsoed as vsoed

FILE, STORED = Path("lab/a.csv"), Path("lab/.problem.json")


def problem(design=UNIT, prior=SLOPE, scale=1.0, horizon=6, **more):
    model = vsoed.Model(lambda p, d: {"y": Normal(scale * p["a"] * d["x"], scale * 0.3)}, prior)
    return vsoed.Problem(model, design, horizon, **more)


def items(*values):
    return problem({"item": vsoed.Candidates({"name": ["first", "second"], "x": list(values)})})


@pytest.mark.parametrize(
    ("old", "new", "change"),
    [
        (problem(units={"x": "h"}), problem(units={"x": "min"}), "the unit of x was h and is now min"),
        (problem(), problem({"x": vsoed.Interval(0, 60)}), "high was 1.0 and is now 60.0"),
        (items(0.25, 0.5), items(0.5, 0.25), "was 0.25 and is now 0.5"),
        (problem(UNIT | {"z": vsoed.Interval(0, 1)}), problem(), "its columns were x, z, y and are now x, y"),
    ],
    ids=["units", "range", "candidates", "fewer designs"],
)
def test_a_problem_that_gives_the_files_another_meaning_is_refused_until_it_is_accepted(serve, old, new, change):
    serve(new)  # a folder without histories is bound to nothing
    serve(old).tell(0, {"y": 0.5})
    before = FILE.read_bytes(), STORED.read_bytes()
    with pytest.raises(vsoed.InputError, match=f"{change}.*--accept-changes"):
        serve(new)
    assert (FILE.read_bytes(), STORED.read_bytes()) == before
    serve(new, accept_changes=True)
    assert serve(new).ask()["stage"] == 1


@pytest.mark.parametrize(
    ("new", "change"),
    [(problem(prior={"a": Normal(0.5, 1.0)}), "the prior of a was 0 ± 1"), (problem(scale=1000.0), "the simulated y")],
    ids=["prior", "results"],
)
def test_another_prior_or_model_is_told_in_every_answer_until_it_is_accepted(serve, new, change):
    serve(problem()).tell(0, {"y": 0.5})
    for _ in range(2):
        client = serve(new)
        assert change in client.ask()["warnings"][0] and change in client.get("/experiments/a/view").text
    serve(new, accept_changes=True)
    assert serve(new).ask()["warnings"] == []


def test_another_horizon_or_advisor_is_no_change_and_forgets_nothing(serve):
    serve(problem()).tell(0, {"y": 0.5})
    for advisor in (problem(horizon=9, batch=3, units={"x": "h"}), Stepper(problem())):
        assert serve(advisor).ask()["warnings"] == []
    assert "the prior of a" in serve(problem(prior={"a": Normal(0.5, 1.0)})).ask()["warnings"][0]
    with pytest.raises(vsoed.InputError, match="was h and is now min"):
        serve(problem(units={"x": "min"}))


def test_a_folder_without_a_fingerprint_opens_and_gets_one(serve):
    FILE.parent.mkdir()
    FILE.write_text("x,y\n0.5,1\n")
    assert serve(Stepper(serving.line)).ask()["stage"] == 1
    client = serve(Stepper(serving.yes_or_no))
    assert "its columns were x, y and are now x, seen" in client.ask("b")["warnings"][0]
    assert "seen" in client.ask()["detail"]


def test_a_damaged_or_newer_folder_is_refused(serve):
    serve(serving.stepper).tell(0, {"y": 0.5})
    STORED.write_text(STORED.read_text()[:40])
    with pytest.raises(vsoed.InputError, match="is damaged"):
        serve(serving.stepper)
    assert serve(serving.stepper, accept_changes=True).ask()["stage"] == 1
    STORED.write_text(json.dumps({"format_version": 3, "package_version": "9.0"}))
    with pytest.raises(vsoed.InputError, match=r"9\.0, whose format is newer"):
        serve(serving.stepper, accept_changes=True)
