import shutil

import pytest
import torch
from problems import ROOT
from torch.distributions import Uniform

import lightning_vsoed as vsoed


def test_a_released_surrogate_opens_and_predicts_as_it_did():
    shutil.copytree(ROOT / "tests/fixtures/7906392/surrogate", "banks/wave")
    bank, prior = vsoed.Bank(lambda p: {"y": (3 * p["a"]).sin()}, 256, 64, name="wave"), {"a": Uniform(0.0, 1.0)}
    surrogate = vsoed.Surrogate.fit(bank, prior, inputs=["a"], output="y", hidden=[8, 8], steps=200, bank_dir="banks")
    found = surrogate({"a": torch.tensor([0.1, 0.5, 0.9])})
    assert found.tolist() == pytest.approx([0.365944, 0.883628, 0.609965], abs=1e-5)
    assert surrogate.error == pytest.approx(0.010859, abs=1e-6)
