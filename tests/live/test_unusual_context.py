"""A context far outside its prior gets a warning before any design, whoever advises."""

import json
import re

import pytest
import serving

import lightning_vsoed as vsoed


@pytest.mark.parametrize("weight", [-81, 810])
@pytest.mark.parametrize("make", [vsoed.Planner, serving.Stepper, lambda problem: vsoed.VsOEDModule(problem).policy()])
def test_python_warns_once_with_the_usual_range_and_the_unit(make, weight):
    advisor = make(serving.dosing)
    with pytest.warns(vsoed.VsOEDWarning):
        (text,) = advisor.start(context={"weight": weight}).warnings
    low, high = map(float, re.search(rf"weight is {weight}, outside the (\S+) to (\S+) kg", text).groups())
    assert (low, high) == pytest.approx((70 - 4 * 9, 70 + 4 * 9), abs=9)
    assert advisor.start(context={"weight": 95}).warnings == []


def test_the_command_warns(cli):
    status, out, _ = cli("plan", "--problem", "serving:dosing", "--particles", 256, "--context", "weight=810", "--json")
    assert status == 0 and "weight is 810, outside" in json.loads(out)["warnings"][0]
