"""Policies as files: what they keep, and what they refuse."""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import problems
import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_vsoed as vsoed
from lightning_vsoed.simulation.bank import BankStore

FIXTURES = problems.ROOT / "tests" / "fixtures"


def rewritten(policy, change):
    """A file of ``policy`` after ``change(metadata, tensors)``, with the metadata's JSON parsed."""
    policy.save("policy.safetensors")
    with safetensors.safe_open("policy.safetensors", "pt") as file:
        metadata = {key: json.loads(x) if x.startswith("{") else x for key, x in file.metadata().items()}
    tensors = safetensors.torch.load(Path("policy.safetensors").read_bytes())
    change(metadata, tensors)
    safetensors.torch.save_file(
        tensors, "other.safetensors", {k: x if isinstance(x, str) else json.dumps(x) for k, x in metadata.items()}
    )
    return "other.safetensors"


@settings(max_examples=12)
@given(
    st.sampled_from(["attention", "padded"]),
    st.sampled_from(["mixture", "bounded-mixture", "flow"]),
    st.integers(0, 2),
    st.integers(0, 1000),
)
def test_saving_and_loading_change_no_output(encoder, posterior, stage, seed):
    problem = problems.mixed()
    policy = vsoed.VsOEDModule(problem, encoder={"kind": encoder}, posterior={"kind": posterior}, seed=seed).policy()
    with tempfile.TemporaryDirectory() as folder:
        policy.save(Path(folder) / "policy.safetensors")
        loaded = vsoed.Policy.load(Path(folder) / "policy.safetensors")
    batch = problems.roll_out(problem, None, 5, seed)
    history = batch.designs[:, :stage], batch.observations[:, :stage]
    assert loaded.design(*history).equal(policy.design(*history))
    assert (
        loaded.posterior(*history)
        .log_prob(batch.parameters)
        .equal(policy.posterior(*history).log_prob(batch.parameters))
    )
    assert loaded.provenance == policy.provenance


def test_design_takes_tensors_and_arrays_and_refuses_the_rest(decay_policy):
    designs, observations = np.full((3, 2, 1), 0.5), np.full((3, 2, 1), 0.25)
    array = decay_policy.design(designs, observations)
    tensor = decay_policy.design(torch.tensor(designs).float(), torch.tensor(observations).float())
    assert array.shape == (3, 1) and tensor.dtype == torch.float32
    np.testing.assert_allclose(array, tensor, rtol=1e-6)
    assert decay_policy.posterior(designs, observations).sample((4, 5)).shape == (4, 5, 3, 2)
    for bad, message in (
        ((designs[0], observations), r"expected \[batch, k, 1\]"),
        ((designs[:, :1], observations), "but observations"),
        ((designs, observations * np.nan), "nan for signal"),
        ((designs + 10, observations), "outside the design range"),
        ((np.ones((1, 5, 1)), np.ones((1, 5, 1))), "no next design"),
        ((np.ones((1, 6, 1)), np.ones((1, 6, 1))), "more than the horizon"),
    ):
        with pytest.raises(vsoed.InputError, match=message):
            decay_policy.design(*bad)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m, t: m.update(format_version="5"), "format version 5"),
        (lambda m, t: m.clear(), "not a lightning-vsoed policy"),
        (lambda m, t: m.update(spec="[" * 100_000), "damaged"),
        (lambda m, t: m["spec"]["problem"].update(horizon=10**12), "horizon is"),
        (lambda m, t: m["spec"]["encoder"].update(width=10**9), "encoder.width is"),
        (lambda m, t: m["spec"]["encoder"].update(width=8000, blocks=60), "larger networks than it holds"),
        (lambda m, t: m["spec"]["actor"].update(hidden=[8] * 10_000), "number of layers"),
        (lambda m, t: m["spec"]["problem"]["observations"][0].update(shape=[10**6, 10**6]), "must hold 1 to"),
        (lambda m, t: m["spec"]["problem"]["design"][0].update(kind="os.system"), "Unknown design space"),
        (lambda m, t: m["spec"]["problem"]["design"][0].update(kind="Choice", settings={"values": []}), "2 to"),
        (lambda m, t: t.pop("noise"), "Missing key"),
        (lambda m, t: t["noise"].fill_(torch.nan), "not finite"),
    ],
)
def test_a_foreign_newer_or_oversized_policy_is_refused(decay_policy, change, message):
    with pytest.raises(vsoed.InputError, match=message):
        vsoed.Policy.load(rewritten(decay_policy, change))


@pytest.mark.parametrize("length", [0, 5, 100, -1])
def test_a_truncated_policy_is_refused(decay_policy, length):
    decay_policy.save("policy.safetensors")
    Path("cut").write_bytes(Path("policy.safetensors").read_bytes()[:length])
    with pytest.raises(vsoed.InputError, match="cut short"):
        vsoed.Policy.load("cut")


def test_an_oversized_file_is_refused_unread(decay_policy):
    with open("huge", "wb") as file:
        file.truncate(3 * 2**30)
    for read in (vsoed.Policy.load, decay_policy.start):
        with pytest.raises(vsoed.InputError, match="the limit for a"):
            read("huge")


@pytest.mark.parametrize("reference", ["planted.py:problem", "planted:problem"])
def test_nothing_that_a_policy_names_is_imported(cli, decay_policy, reference, monkeypatch):
    Path("planted.py").write_text("open('imported', 'w').close()")
    monkeypatch.syspath_prepend(".")
    path = rewritten(decay_policy, lambda m, t: m["provenance"].update(problem=reference))
    assert cli("next", path)[0] == 0
    for command in ("evaluate", "report"):
        status, _, error = cli(command, path)
        assert status == 2 and "--config" in error
    assert not Path("imported").exists()


def test_the_files_of_format_1_open_whole(cli):
    """Never regenerate the fixtures: they stand for users' files."""
    shutil.copytree(FIXTURES / "v1", "v1")
    expected = json.loads(Path("v1/expected.json").read_text())
    policy = vsoed.Policy.load("v1/policy.safetensors")
    history = expected["designs"], expected["observations"]
    np.testing.assert_allclose(policy.design(*history), expected["design"], rtol=1e-4)
    np.testing.assert_allclose(policy.posterior(*history).log_prob([[0.5]], 0), expected["log_prob"], rtol=1e-4)
    store = BankStore(problems.banked(size=64).models[0], "v1/banks")
    assert store.read("test", 0, 3)[0]["drift"].tolist() == expected["drift"]
    status, _, error = cli(
        "fit", "-c", "v1/settings.yaml", "--problem", f"{problems.HERE}:banked", "--problem_args.size", 64,
        "--data.bank_dir", "v1/banks", "--ckpt_path", "v1/last.ckpt", "--trainer.max_steps", 3,
    )  # fmt: skip
    assert status == 0, error
    assert vsoed.Policy.load("v1/policy.safetensors").provenance.curve[:2] == policy.provenance.curve


def test_a_policy_of_format_2_opens_whole():
    expected = json.loads((FIXTURES / "v2" / "expected.json").read_text())
    policy = vsoed.Policy.load(FIXTURES / "v2" / "policy.safetensors")
    design = policy.design(expected["designs"], expected["observations"])
    np.testing.assert_allclose(design, expected["design"], rtol=1e-4)


@pytest.mark.parametrize(("version", "pattern"), [(1, 0), (2, 0.5)])
def test_a_checkpoint_resumes_whole_from_before_and_after_the_learned_rule(cli, version, pattern):
    path = FIXTURES / f"v{version}" / "decay.ckpt"
    status, _, error = cli(
        "fit", "-c", FIXTURES / "v1" / "settings.yaml", "--problem", "decay", "--model.encoder.second_look", "false",
        "--ckpt_path", path, "--trainer.max_steps", 3, "--trainer.default_root_dir", "run",
        "--model.optimizer.actor_lr", 0, "--model.warm_start", 0, "--model.actor.pattern", pattern,
    )  # fmt: skip
    assert status == 0, error
    old, new = torch.load(path), torch.load("run/last.ckpt")
    assert old["lightning_vsoed"]["format_version"] == version
    kept = [name for name in old["state_dict"] if name.startswith(("agent.actor.", "rule."))]
    assert kept and all(old["state_dict"][name].equal(new["state_dict"][name]) for name in kept)
    assert new["optimizer_states"][0]["state"][0]["step"] == 3


@pytest.mark.parametrize("name", ["source", "source-multi", "ces", "sir", "plume"])
def test_a_shipped_policy_earns_its_recorded_score(name):
    path = problems.ROOT / "data" / "policies" / f"{name}.safetensors"
    policy = vsoed.Policy.load(path)
    past, small_bank = policy.provenance, {"bank_size": 64, "test_size": 1000} if name == "sir" else {}
    problem = getattr(vsoed.cases, past.problem)(**past.problem_args | small_bank)
    fresh = vsoed.score(policy, problem, measure="variational", trajectories=1000)["utility"]
    assert fresh["mean"] == pytest.approx(past.scores["variational"]["utility"]["mean"], abs=3.5 * fresh["stderr"])
    assert path.stat().st_size < 3e6 and f"--config {name} " in past.command


def test_the_example_history_goes_with_the_shipped_policy(cli):
    answer = json.loads(cli("next", "source", problems.ROOT / "data" / "histories" / "source.csv", "--json")[1])
    assert answer["stage"] == 12 and list(answer["design"]) == ["x", "y"]
    assert answer["posterior"]["parameters"]["x2"]["mean"] == pytest.approx(0.8, abs=0.1)


@pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")
def test_files_of_format_2_that_leave_out_their_defaults_open_whole(cli):
    """`train` was given its settings as dicts, and the release stored only the keys that those had."""
    folder = FIXTURES / "v2" / "partial"
    design = vsoed.Policy.load(folder / "policy.safetensors").design([[[1.0]]], [[[0.5]]])
    assert design[0, 0] == pytest.approx(json.loads((folder / "expected.json").read_text()), rel=1e-4)
    flags = (
        "--model.encoder.width 2 --model.actor.hidden [2] --model.critic.hidden [2] --data.validation_trajectories 4"
    )
    status, _, error = cli(
        "fit", "--problem", "decay", *flags.split(), "--ckpt_path", folder / "last.ckpt", "--trainer.max_steps", 2,
        "--trainer.default_root_dir", "run", "--trainer.logger", "false",
    )  # fmt: skip
    assert status == 0, error
    encoder = vsoed.Policy.load("run/policy.safetensors").provenance.settings["encoder"]
    assert (encoder["second_look"], encoder["grid"]) == (True, False)


@pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")
@pytest.mark.parametrize("name", ["tabulated", "in_rounds"])
def test_the_files_of_format_3_open_whole(name):
    expected = json.loads((FIXTURES / "v3" / "expected.json").read_text())[name]
    module = vsoed.VsOEDModule.load_from_checkpoint(FIXTURES / "v3" / f"{name}.ckpt", problem=getattr(problems, name)())
    for policy in (vsoed.Policy.load(FIXTURES / "v3" / f"{name}.safetensors"), module.policy()):
        assert policy.design(*expected["history"]).tolist() == expected["design"]
        log_prob = policy.posterior(*expected["history"]).log_prob(expected["values"])
        np.testing.assert_allclose(log_prob, expected["log_prob"], rtol=1e-4)


def test_a_policy_of_format_4_follows_its_fixed_design():
    policy = vsoed.Policy.load(FIXTURES / "v4" / "fixed.safetensors")
    assert policy.fixed_design == [{"x": 0.0}, {"x": 0.25}, {"x": 1.0}]
    assert policy.design([[[0.0]]], [[[0.5]]]).tolist() == [[0.25]]


@pytest.mark.parametrize("make", [problems.mixed, problems.tabulated, problems.in_rounds])
def test_a_loaded_policy_is_scored_and_planned_with_as_before(make):
    policy = vsoed.VsOEDModule(make()).policy()
    policy.save("policy.safetensors")
    loaded = vsoed.Policy.load("policy.safetensors")
    before, after = (vsoed.score(own, make(), measure="variational", trajectories=8) for own in (policy, loaded))
    assert before == after
    assert list(vsoed.Planner(make(), loaded, particles=64).design_names) == policy.design_names
