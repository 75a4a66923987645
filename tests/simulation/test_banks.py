"""Banks and surrogates."""

import json
from pathlib import Path

import problems
import pytest
import torch
from problems import TINY_FLAGS
from torch.distributions import Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.simulation.bank import BankStore

PROBLEM = ["--problem", f"{problems.HERE}:banked", "--data.bank_dir", "banks"]
FIT = ["fit", *PROBLEM, *TINY_FLAGS, "--trainer.max_steps", 2]


def shards():
    return {path: path.read_bytes() for path in Path("banks").glob("*/*.npy")}


def test_rows_are_distinct_paired_with_their_results_and_wrap_only_in_training():
    store = BankStore(problems.banked(simulate=lambda p: {"walk": 2 * p["drift"]}).models[0], "banks")
    (train, results), (test, _) = store.read("train", 0, 640), store.read("test", 0, 200)
    assert len(torch.cat([train["drift"], test["drift"]]).unique()) == 840
    assert results["walk"].equal(2 * train["drift"])
    assert store.read("train", 630, 20)[0]["drift"].equal(train["drift"].roll(10)[:20])
    with pytest.raises(vsoed.InputError, match="only 200 test simulations"):
        store.read("test", 190, 20)


def test_the_filter_redraws_what_it_drops():
    bank = vsoed.Bank(lambda p: {"x": p["a"]}, 100, 10, keep=lambda results: results["x"] > 0.9)
    parameters, _ = BankStore(vsoed.Model(lambda p, d: {}, {"a": Uniform(0.0, 1.0)}, bank=bank)).read("train", 0, 100)
    assert len(parameters["a"].unique()) == 100 and parameters["a"].min() > 0.9


def test_fit_generates_a_missing_bank_and_refuses_a_short_one_that_simulate_then_finishes(cli):
    assert cli(*FIT)[0] == 0
    whole = shards()
    Path("banks/up/train-00007.npy").unlink()
    assert "cut short: train-00007.npy is missing" in cli(*FIT)[2]
    Path("banks/up/train-00002.npy").write_bytes(whole[Path("banks/up/train-00002.npy")][:-5])
    status, _, error = cli(*FIT)
    assert status == 2 and "truncated" in error and "vsoed simulate" in error
    untouched = Path("banks/up/train-00001.npy").stat().st_mtime_ns
    assert cli("simulate", *PROBLEM)[0] == 0
    assert shards() == whole
    assert Path("banks/up/train-00001.npy").stat().st_mtime_ns == untouched


def test_a_bank_with_other_settings_or_format_is_refused_and_left_alone(cli):
    assert cli("simulate", *PROBLEM)[0] == 0
    whole, manifest = shards(), Path("banks/up/bank.json")
    for command in (FIT, ["simulate", *PROBLEM]):
        status, _, error = cli(*command, "--problem_args.note", 1)
        assert status == 2 and "settings.note was 0 and is now 1" in error
    ours = json.loads(manifest.read_text())
    for text, message in (
        (json.dumps(ours | {"version": 2}), "newer release"),
        ("{}", "not a bank"),
        ('{"form', "damaged"),
    ):
        manifest.write_text(text)
        status, _, error = cli(*FIT)
        assert status == 2 and message in error
    assert shards() == whole


def test_the_cache_does_not_serve_a_bank_of_other_code():
    def edited(p):
        return {"walk": p["drift"]}

    assert BankStore(problems.banked().models[0]).folder != BankStore(problems.banked(simulate=edited).models[0]).folder


def test_a_surrogate_reports_its_held_out_error_and_a_policy_trains_on_it():
    calls = []

    def solve(p):
        calls.append(1)
        return {"mean": problems.gain(p["d"]) * p["theta"]}

    prior, bank = {"theta": Uniform(-2.0, 2.0)}, vsoed.Bank(solve, 2000, 500)

    def fit():
        return vsoed.Surrogate.fit(
            bank, prior | {"d": Uniform(0.0, 1.0)}, inputs=["theta", "d"], output="mean", hidden=[32, 32], steps=600
        )

    surrogate, solved = fit(), len(calls)
    assert fit().error == surrogate.error and len(calls) == solved
    grid = dict(
        zip(
            ("theta", "d"),
            torch.cartesian_prod(torch.linspace(-1.98, 1.98, 50), torch.linspace(0.01, 0.99, 50)).T,
            strict=True,
        )
    )
    assert surrogate.error == pytest.approx(float((surrogate(grid) - solve(grid)["mean"]).square().mean()), rel=0.5)
    assert surrogate.error < 0.002 * surrogate.variance

    model = vsoed.Model(lambda p, design: {"y": torch.distributions.Normal(surrogate(p | design), 0.5)}, prior)
    policy = problems.quick(vsoed.Problem(model, {"d": vsoed.Interval(0, 1)}, 1), 50)
    assert policy.start().ask()["d"] == pytest.approx(0.7, abs=0.12)
