"""Units that a problem declares."""

import pytest
import torch
from torch.distributions import Normal

import lightning_vsoed as vsoed
from lightning_vsoed.problem.difference import spec_difference
from lightning_vsoed.simulation.simulator import Simulator


def spec(units):
    model = vsoed.Model(lambda p, d: {"y": Normal(p["a"] * d["x"][:, None], 1.0)}, {"a": Normal(torch.zeros(2), 1.0)})
    return Simulator(vsoed.Problem(model, {"x": vsoed.Interval(0, 1)}, 3, units=units)).spec


def test_an_arrays_unit_holds_for_its_columns():
    assert [spec({"y": "V", "y[1]": "mV"}).unit(name) for name in ("x", "y[0]", "y[1]")] == ["", "V", "mV"]


def test_another_unit_is_another_problem_but_a_first_one_is_not():
    assert spec_difference(spec(None), spec({"x": "h"})) is None
    assert "was h and is now min" in spec_difference(spec({"x": "h"}), spec({"x": "min"}))


@pytest.mark.parametrize(("units", "message"), [({"z": "h"}, 'units names "z"'), ({"x": 1}, "dict of texts")])
def test_bad_units_are_refused(units, message):
    with pytest.raises(vsoed.InputError, match=message):
        spec(units)
