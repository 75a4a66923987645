"""What was written against a release, or made by one, still works. Never regenerate the fixtures of a release."""

import importlib
import json
import shutil
from pathlib import Path

import pytest
import surface
import torch

import lightning_vsoed as vsoed

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = ["0.1.0", "7906392"]
STOPPED = {"0.1.0": 3, "7906392": 22}  # the iterations of the stored runs, whose configs ask for two more


def stored(release, name):
    return json.loads((FIXTURES / release / f"{name}.json").read_text(encoding="utf-8"))


def copy_of(release, monkeypatch):
    shutil.copytree(FIXTURES / release, ".", dirs_exist_ok=True)
    monkeypatch.syspath_prepend(".")


@pytest.fixture(params=RELEASES)
def released(request):
    return stored(request.param, "surface")


each_run = pytest.mark.parametrize(("release", "run"), [(x, run) for x in RELEASES for run in stored(x, "expected")])


def about(x):
    """Plain data, with each fraction allowed the error of another processor."""
    if isinstance(x, dict):
        return {key: about(value) for key, value in x.items()}
    return [*map(about, x)] if isinstance(x, list) else pytest.approx(x, rel=1e-4) if isinstance(x, float) else x


def changes(old, new, chosen=lambda key: False):
    """The keys of ``old`` that are gone or differ. A ``chosen`` default may become None: "chosen for you"."""
    old, new = surface.flat(old), surface.flat(new)

    def kept(key, value):
        if value == {}:  # it may have gained entries
            return any(other == key or other.startswith(f"{key}.") for other in new)
        return key in new and (new[key] == value or (new[key] is None and chosen(key)))

    return {key: (value, new.get(key, "gone")) for key, value in old.items() if not kept(key, value)}


def test_the_comparison_allows_additions_alone():
    old = {"f": {"a": {"place": 0}, "b": {"default": 1}}}
    assert not changes(old, {"f": {"a": {"place": 0, "default": 2}, "b": {"default": 1}, "c": {"default": 0}}})
    assert list(changes(old, {"f": {"a": {"place": 1}, "b": {"default": None}}})) == ["f.a.place", "f.b.default"]
    assert list(changes(old, {"f": {"a": {"place": 0}}})) == ["f.b.default"]


def test_names_and_their_bases_stay(released):
    assert set(released["names"]) <= set(vsoed.__all__)
    bases = surface.classes()
    assert [name for name, old in released["classes"].items() if not set(old) <= set(bases[name])] == []


def test_arguments_keep_their_places_and_defaults(released):
    old, new = released["callables"], surface.callables()
    training = ("VsOEDModule.", "TrajectoryDataModule.")
    assert changes(old, new, lambda key: key.startswith(training) and ".goal." not in key) == {}
    added = [(name, key, x) for name in old for key, x in new[name].items() if key not in old[name] and key != "**"]
    assert [(name, key) for name, key, argument in added if "default" not in argument] == []


def test_the_commands_keep_their_flags(released):
    for command, flags in released["flags"].items():
        assert set(flags) - set(surface.flags(command)) == set(), command


def test_configs_keep_their_names_keys_and_defaults(released):
    assert set(released["configs"]) <= {line.split()[0] for line in surface.printed("configs").splitlines()}
    tuning = lambda key: key.startswith(("model.", "data.")) and ".goal." not in key  # noqa: E731
    assert changes(released["config"], surface.config(), tuning) == {}


def test_json_keeps_its_keys(released, monkeypatch):
    copy_of("0.1.0", monkeypatch)
    for name, new in surface.outputs().items():
        for key, kind in released["outputs"][name].items():
            key = key.removesuffix(".[]") if key.endswith("notes.[]") else key
            found = {x for other, x in new.items() if other == key or other.startswith(f"{key}.")}
            assert found, f"{name}: {key} is gone"
            assert kind not in ("number", "text") or "notes" in key or found <= {kind, None}, f"{name}: {key}"


@pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")
@each_run
def test_a_policy_and_its_history_give_the_same_design_and_posterior(release, run):
    expected = stored(release, "expected")[run]
    policy = vsoed.Policy.load(FIXTURES / release / run / "policy.safetensors")
    experiment = policy.start(FIXTURES / release / f"{run}.csv")
    assert experiment.history == expected["history"]
    assert (experiment.stage, experiment.finished) == (len(expected["history"]), False)
    assert experiment.ask() == about(expected["design"])
    assert list(expected["history"][0]) == policy.context_names + policy.design_names + policy.observation_names
    assert len(policy.model_names) == len(expected["models"]) and policy.provenance.iterations == STOPPED[release]
    posterior = experiment.posterior()
    assert posterior.log_prob(expected["values"], 0).tolist() == pytest.approx(expected["log_prob"], abs=1e-4)
    assert posterior.model_probabilities.tolist() == pytest.approx(expected["models"], abs=1e-5)
    for name, row in expected["summary"].items():  # of random draws
        found = posterior.summary()["parameters"][name]
        assert {key: found[key] for key in row} == pytest.approx(row, abs=0.1 * row["sd"])


@each_run
def test_a_stopped_run_resumes_from_its_own_config(cli, monkeypatch, release, run):
    copy_of(release, monkeypatch)
    before, banks = vsoed.Policy.load(f"{run}/policy.safetensors"), sorted(Path("banks").rglob("*.npy"))
    contents = [path.read_bytes() for path in banks]
    steps = lambda: torch.load(f"{run}/last.ckpt")["optimizer_states"][0]["state"][0]["step"]  # noqa: E731
    each_iteration = steps() / STOPPED[release]
    status, _, error = cli("fit", "-c", f"{run}/config.yaml", "--ckpt_path", f"{run}/last.ckpt")
    assert status == 0 and "Simulating" not in error, error
    after = vsoed.Policy.load(f"{run}/policy.safetensors").provenance
    assert after.iterations == STOPPED[release] + 2 and after.curve[:-2] == before.provenance.curve
    assert steps() == each_iteration * after.iterations
    assert [path.read_bytes() for path in banks] == contents


def test_routes_and_bodies_keep_their_fields_and_require_no_new_one():
    old, new = stored("7906392", "surface")["routes"], surface.routes()
    assert {name: set(fields) - set(new[name]) for name, fields in old.items() if set(fields) - set(new[name])} == {}
    sent = [name for name in old if " " in name or name in ("Result", "Designs")]
    assert [(name, key) for name in sent for key, needed in new[name].items() if needed > old[name].get(key, 0)] == []


def test_a_served_folder_gives_the_same_answers_and_undoes_the_same_result(serve, monkeypatch):
    copy_of("7906392", monkeypatch)
    client = serve(vsoed.Policy.load("plates/policy.safetensors"))
    for path, old in stored("7906392", "served").items():
        new = client.undo(1) | {"posterior": None} if path == "undo" else client.get(path).json()
        for before, now in zip(old, new, strict=True) if isinstance(old, list) else [(old, new)]:
            assert len(now.get("warnings", ())) == len(before.pop("warnings", ())), path
            assert {key: now[key] for key in before} == about(before), path


def test_a_served_folder_of_version_2_keeps_its_ids_its_wells_and_its_problem(serve, monkeypatch):
    copy_of("served-v2", monkeypatch)
    policy = vsoed.Policy.load(FIXTURES / "7906392/plates/policy.safetensors")
    client = serve(policy)
    for name, old in stored("served-v2", "runs").items():
        for before, now in zip(old, client.runs(name), strict=True):
            assert {key: now[key] for key in before} == before
    other = serve(vsoed.Policy.load(FIXTURES / "7906392/grid/policy.safetensors"))
    assert "its columns were dose, route, weight, level" in other.ask("c")["warnings"][0]


@pytest.mark.parametrize(
    "path",
    [
        "callbacks.ContrastiveEvaluation",
        "callbacks.EtaSchedule",
        "callbacks.ExplorationDecay",
        "checkpoint.SafeCheckpointIO",
        "progress.BudgetBar",
        "run_files.RunFiles",
        "signals.GracefulStop",
    ],
)
def test_a_class_path_that_a_config_may_hold_resolves(path):
    module, name = path.split(".")
    found = getattr(importlib.import_module(f"lightning_vsoed.training.{module}"), name)
    assert isinstance(found, type) and getattr(vsoed, name, found) is found
