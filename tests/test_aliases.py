"""Settings and tensors under their former names."""

import json

import pytest
import torch
from safetensors import safe_open

import lightning_vsoed as vsoed
from lightning_vsoed.cli.config import load_configs

FORMER = [
    ({"fan": 0.5, "actor": {"pattern": 0.7}}, "actor.pattern.rows"),
    ({"actor": {"kind": "deterministic", "homes": 1.3}}, "actor.homes"),
]
PRESENT = [
    {"noise_correlation": 0.5, "actor": {"learned_offsets": 0.7}},
    {"actor": {"kind": "deterministic", "fixed_offsets": 1.3}},
]


@pytest.mark.parametrize(("former", "present"), list(zip(FORMER, PRESENT, strict=True)))
def test_both_names_build_the_same_networks_and_files_hold_the_former(former, present, tmp_path):
    (settings, tensor), problem = former, vsoed.cases.source(horizon=3)
    old, new = vsoed.VsOEDModule(problem, **settings), vsoed.VsOEDModule(problem, **present)
    assert old.settings == new.settings != vsoed.VsOEDModule(problem).settings
    assert not [name for name in new.state_dict() if name.endswith(("_offsets", "_offsets.rows"))]
    new.load_state_dict(old.state_dict())
    new.policy().save(tmp_path / "policy.safetensors")
    with safe_open(tmp_path / "policy.safetensors", "pt") as file:
        stored = json.loads(file.metadata()["spec"])["actor"]
        assert settings["actor"].items() <= stored.items() and not [key for key in stored if "offsets" in key]
        assert torch.equal(file.get_tensor(tensor), old.state_dict()[f"agent.{tensor}"])
    assert vsoed.Policy.load(tmp_path / "policy.safetensors").start().ask() == old.policy().start().ask()


def test_the_later_config_wins_by_either_name(tmp_path):
    (tmp_path / "old.yaml").write_text(
        "model: {fan: 0.1, actor: {pattern: 0.2}, posterior: {mean_range: {fan: [0, 1]}}}"
    )
    (tmp_path / "new.yaml").write_text("model: {noise_correlation: 0.3, actor: {learned_offsets: 0.4}}")
    for order, expected in ((["old", "new"], (0.3, 0.4)), (["new", "old"], (0.1, 0.2))):
        model = load_configs([str(tmp_path / f"{name}.yaml") for name in order])["model"]
        assert (model["noise_correlation"], model["actor"]) == (expected[0], {"learned_offsets": expected[1]})
        assert model["posterior"] == {"mean_range": {"fan": [0, 1]}}  # a user's variable keeps its name
