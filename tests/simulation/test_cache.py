"""A cache gives a simulator its own results again, and never those of another."""

import dataclasses
import functools
import json
import os
import shutil
import sqlite3
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import interpolate, stats
from torch.distributions import Normal

import lightning_vsoed as vsoed
from lightning_vsoed.files import cache_folder
from lightning_vsoed.simulation.bank import BankStore, _source
from lightning_vsoed.simulation.fingerprint import digest


def store(simulate, prior=None, root=None):
    bank = vsoed.Bank(simulate, 64, 16)
    return BankStore(vsoed.Model(lambda p, design: {}, {"a": prior or Normal(0.0, 1.0)}, bank=bank), root)


def shift_of(simulate, **options):
    parameters, results = store(simulate, **options).read("train", 0, 64)
    return round(float((results["x"] - parameters["a"]).mean()), 3)


def shifted(p, by):
    return {"x": p["a"] + by}


def in_namespace(text, **values):
    exec(text, values)
    return values["simulate"]


@dataclasses.dataclass
class Solver:
    by: float

    def __call__(self, p):
        return shifted(p, self.by)


def with_class_attribute(by):
    class Settings:
        shift = by

    return lambda p: shifted(p, Settings.shift)


def with_module(by):
    module = types.ModuleType("constants")
    module.SHIFT = by
    return lambda p: shifted(p, module.SHIFT)


def with_file(by):
    Path("shift.txt").write_text(str(by))
    return lambda p: shifted(p, float(Path("shift.txt").read_text()))


def with_variable(by):
    os.environ["VSOED_TEST_SHIFT"] = str(by)
    return lambda p: shifted(p, float(os.environ["VSOED_TEST_SHIFT"]))


def with_network(by):
    layer = torch.nn.Linear(1, 1).requires_grad_(False)
    layer.weight.fill_(1.0), layer.bias.fill_(by)
    return lambda p: {"x": layer(p["a"][:, None])[:, 0]}


def with_overwritten_array(by):
    start = np.array([0.0, by])

    def simulate(p):
        start[0] = p["a"][0]
        return shifted(p, start[1])

    return simulate


def closing_over(value, read):
    return lambda p: shifted(p, float(read(value)))


WAYS = {
    "closure": lambda by: lambda p: shifted(p, by),
    "default": lambda by: lambda p, by=by: shifted(p, by),
    "partial of a tensor": lambda by: functools.partial(shifted, by=torch.tensor(by)),
    "callable object": Solver,
    "bound method": lambda by: Solver(by).__call__,
    "class attribute": with_class_attribute,
    "global": lambda by: in_namespace("def simulate(p): return {'x': p['a'] + BY}", BY=by),
    "helper": lambda by: in_namespace(f"def by(): return {by}\ndef simulate(p): return {{'x': p['a'] + by()}}"),
    "cached helper": lambda by: closing_over(functools.cache(lambda: by), lambda f: f()),
    "two lambdas on a line": lambda by: [lambda p: shifted(p, 1), lambda p: shifted(p, 2)][int(by) - 1],
    "middle of a long array": lambda by: closing_over(np.where(np.arange(5000) == 2500, by, 0), np.sum),
    "nested dict": lambda by: closing_over({"solver": {"by": [by]}}, lambda d: d["solver"]["by"][0]),
    "spline": lambda by: closing_over(interpolate.CubicSpline([0, 1, 2], [by] * 3), lambda f: f(0.5)),
    "scipy distribution": lambda by: closing_over(stats.norm(by, 1), lambda d: d.mean()),
    "module": with_module,
    "file": with_file,
    "environment": with_variable,
    "network": with_network,
    "overwritten array": with_overwritten_array,
    "from_numpy": lambda by: vsoed.from_numpy(lambda p: shifted(p, by)),
    "per_sample": lambda by: vsoed.per_sample(lambda p: shifted(p, by), workers=0),
}


@pytest.mark.parametrize("way", WAYS)
def test_simulators_that_differ_in_one_value_get_their_own_results_and_equal_ones_share(way, capsys):
    assert [shift_of(WAYS[way](by)) for by in (1.0, 2.0)] == [1.0, 2.0]
    capsys.readouterr()
    assert shift_of(WAYS[way](1.0)) == 1.0
    assert "Simulating" not in capsys.readouterr().err


def test_a_counter_and_a_log_do_not_hide_a_bank_but_a_setting_beside_them_does():
    state = {"calls": 0, "seen": [], "by": 1.0}

    def simulate(p):
        state["calls"] += 1
        state["seen"].append({"rows": len(p["a"])})
        with open("log.txt", "a") as log:
            log.write("called\n")
        return shifted(p, state["by"])

    assert shift_of(simulate) == 1.0 and state["calls"] == 2
    simulate({"a": torch.zeros(1)})
    assert shift_of(simulate) == 1.0 and state["calls"] == 3
    state["by"] = 2.0
    assert shift_of(simulate) == 2.0


def test_histogram_priors_that_print_alike_get_their_own_banks():
    for middle in (0.0, 100.0):
        prior = stats.rv_histogram(([1, 2, 1], middle + np.arange(4.0)), density=False)()
        assert store(Solver(0.0), prior).read("train", 0, 64)[0]["a"].mean() == pytest.approx(middle + 1.5, abs=0.5)


def test_a_simulator_that_cannot_be_read_is_not_reused():
    database = sqlite3.connect(":memory:")
    simulate = closing_over(database, lambda d: d.execute("pragma user_version").fetchone()[0])
    for by in (1, 2):
        database.execute(f"pragma user_version = {by}")
        with pytest.warns(vsoed.VsOEDWarning, match="Connection, whose content cannot be read"):
            assert shift_of(simulate) == by
    database.close()


def test_a_chosen_folder_refuses_another_simulator_and_takes_a_harmless_edit(capsys):
    assert shift_of(Solver(1.0), root="banks") == 1.0
    with pytest.raises(vsoed.InputError, match=r"another simulator: simulate\.by differs"):
        shift_of(Solver(2.0), root="banks")
    capsys.readouterr()
    assert shift_of(lambda p: shifted(p, 1.0), root="banks") == 1.0
    assert "Simulating" not in capsys.readouterr().err


def test_a_released_bank_in_the_cache_serves_only_the_simulator_that_reproduces_it():
    first, second = (WAYS["closure"](by) for by in (7.0, 8.0))
    made = store(first, root="banks")
    made.generate()
    Path("banks/bank/simulator.json").unlink()
    released = cache_folder() / f"bank-{digest(json.dumps([made.settings, _source(first), ''], sort_keys=True))[:12]}"
    shutil.copytree("banks/bank", released)
    assert shift_of(second) == 8.0
    assert store(first).folder == released and shift_of(first) == 7.0


def test_a_module_imported_inside_the_function_counts(monkeypatch):
    monkeypatch.syspath_prepend(".")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def simulate(p):
        from solver_constants import BY

        return shifted(p, BY)

    for by in (1.0, 2.0):
        Path("solver_constants.py").write_text(f"BY = {by}")
        assert shift_of(simulate) == by
        del sys.modules["solver_constants"]
