"""What users of Lightning expect of a module: plugins, checkpoints, monitors, predictions and launchers."""

import math
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import fsspec
import problems
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from problems import SMALL, TINY_FLAGS, linear
from processes import Process, assert_identical, environment, start, wait_for
from torch.distributions import Normal

import lightning_vsoed as vsoed

FIXTURES = problems.ROOT / "tests" / "fixtures"
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
FIT = ["fit", "-c", "quickstart", *TINY_FLAGS, "--trainer.max_steps", 2]


def fitted(*callbacks, module=None, ckpt_path=None, **flags):
    keeps = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    defaults = QUIET | {"max_steps": 2, "limit_val_batches": 0, "enable_checkpointing": keeps}
    trainer, module = Trainer(callbacks=list(callbacks), **defaults | flags), module or small()
    data = vsoed.TrajectoryDataModule(batch_size=8, batches=1, validation_trajectories=8)
    trainer.fit(module, datamodule=data, ckpt_path=ckpt_path)
    return module


def small(problem=None, **settings):
    return vsoed.VsOEDModule(problem or linear(), **SMALL | settings)


class Wrapping(TorchCheckpointIO):
    """Files that only this plugin can read."""

    def save_checkpoint(self, checkpoint, path, storage_options=None):
        super().save_checkpoint({"inside": checkpoint}, path)

    def load_checkpoint(self, path, *args, **kwargs):
        return torch.load(path)["inside"]


def test_a_users_checkpoint_plugin_saves_and_resumes(cli):
    fitted(vsoed.RunFiles(), plugins=[Wrapping()], default_root_dir="run")
    assert list(torch.load("run/last.ckpt")) == ["inside"]
    again = {"plugins": [Wrapping()], "default_root_dir": "run", "ckpt_path": "run/last.ckpt", "max_steps": 3}
    assert fitted(vsoed.RunFiles(), **again).record.iterations == 3

    flags = [*FIT, f"--trainer.plugins+={__name__}.Wrapping", "--trainer.logger=false"]
    assert cli(*flags, "--trainer.default_root_dir", "other")[0] == 0
    assert cli(*flags, "--ckpt_path", "other/last.ckpt", "--trainer.max_steps", 3)[0] == 0
    assert torch.load("other/last.ckpt")["inside"]["global_step"] == 3


def test_a_failed_save_by_model_checkpoint_raises_and_keeps_the_last_good_file():
    Path("kept/step=4.ckpt").mkdir(parents=True)
    keeper = ModelCheckpoint("kept", filename="{step}", every_n_train_steps=2, enable_version_counter=False)
    with pytest.raises(vsoed.TrainingError, match=r"Cannot save .*step=4"), pytest.warns(match="not empty"):
        fitted(keeper, max_steps=4)
    assert vsoed.VsOEDModule.load_from_checkpoint("kept/step=2.ckpt", problem=linear()).record.iterations == 2


def test_checkpoints_may_be_at_a_url(tmp_path):
    url = f"memory://{tmp_path.name}"
    fitted(ModelCheckpoint(url, filename="{step}", every_n_train_steps=1))
    assert [Path(name).name for name in fsspec.filesystem("memory").ls(url, detail=False)] == ["step=2.ckpt"]
    assert fitted(ckpt_path=f"{url}/step=2.ckpt", max_steps=3).record.iterations == 3
    assert vsoed.VsOEDModule.load_from_checkpoint(f"{url}/step=2.ckpt", problem=linear()).record.iterations == 2
    assert os.listdir() == []


def test_a_url_as_the_runs_folder_is_refused(cli):
    status, _, error = cli(*FIT, "--trainer.default_root_dir", "memory://run")
    assert status == 2 and "must be local" in error
    with pytest.raises(vsoed.InputError, match="must be local"):
        vsoed.train(linear(), iterations=1, folder="memory://run")
    with pytest.raises(vsoed.InputError, match="must be local"):
        fitted(vsoed.RunFiles(), default_root_dir="memory://run")
    assert os.listdir() == []


def test_load_from_checkpoint_finds_its_settings():
    problem, goal = problems.two_models(), {"model": 1, "parameters": 0.5}
    module = small(problem, goal=goal, posterior={"kind": "flow"}, critic={"trace": 0.25}, seed=3)
    fitted(vsoed.RunFiles(), module=module, default_root_dir="run")
    loaded = vsoed.VsOEDModule.load_from_checkpoint("run/last.ckpt", problem=problem)
    assert loaded.settings == module.settings and loaded.policy().provenance == module.policy().provenance
    assert_identical(loaded.state_dict(), module.state_dict())

    changed = vsoed.VsOEDModule.load_from_checkpoint("run/last.ckpt", problem=problem, critic={"huber": 2.0})
    assert (changed.settings.critic.huber, changed.settings.critic.trace) == (2.0, 0.25)
    for given, message in (({}, "problem="), ({"problem": linear()}, "does not fit|no posterior|one model")):
        with pytest.raises(vsoed.InputError, match=message):
            vsoed.VsOEDModule.load_from_checkpoint("run/last.ckpt", **given)


def test_load_from_checkpoint_opens_the_releases_files(monkeypatch):
    monkeypatch.syspath_prepend(folder := FIXTURES / "0.1.0")
    import released

    modules = {"assay": vsoed.VsOEDModule.load_from_checkpoint(folder / "assay/last.ckpt", problem=released.assay)}
    with pytest.warns(vsoed.VsOEDWarning, match="goal="):
        modules["walks"] = vsoed.VsOEDModule.load_from_checkpoint(folder / "walks/last.ckpt", problem=released.walks)
    for name, module in modules.items():
        policies = module.policy(), vsoed.Policy.load(folder / name / "policy.safetensors")
        assert policies[0].start(folder / f"{name}.csv").ask() == policies[1].start(folder / f"{name}.csv").ask()


def test_a_fast_dev_run_writes_nothing(cli):
    assert fitted(vsoed.RunFiles(), fast_dev_run=True, default_root_dir="run").record.iterations == 1
    status, out, _ = cli(*FIT, "--trainer.fast_dev_run", "true")
    assert status == 0 and "writes nothing" in out and os.listdir() == []


def test_the_learning_rate_monitor_logs_the_rate_that_each_step_uses():
    used, monitor = [], LearningRateMonitor("step")

    class Watch(Callback):
        def on_train_start(self, trainer, module):
            critic = trainer.optimizers[1]
            critic.register_step_pre_hook(lambda *_: used.append((trainer.global_step, critic.param_groups[0]["lr"])))

    fitted(Watch(), monitor, logger=CSVLogger("logs"), log_every_n_steps=1, max_steps=4)
    rates = list(dict(used).values())
    assert len(set(rates)) > 2 and rates in monitor.lrs.values()


def test_predict_gives_rollouts_of_the_deployed_policy():
    problem = vsoed.cases.source([1, 2], horizon=2)
    module, data = small(problem), vsoed.TrajectoryDataModule(test_trajectories=40)
    (found,) = Trainer(**QUIET).predict(module, datamodule=data)
    designs, observations = found["designs"], found["observations"]
    assert designs.shape == (40, 2, 2) and observations.shape == (40, 2, 1) and found["costs"].shape == (40, 2)
    torch.testing.assert_close(module.policy().design(designs[:, :1], observations[:, :1]), designs[:, 1])
    assert found["parameters"]["x1"].isfinite().all()
    assert found["parameters"]["x2"].isnan().equal(found["model"] == 0) and 0 < found["model"].sum() < 40


@pytest.mark.parametrize(("run", "prefix"), [("validate", "validation"), ("test", "test")])
@pytest.mark.parametrize("measure", ["adaptive", "auto"])
def test_validate_and_test_give_the_adaptive_bound_where_spce_is_capped(run, prefix, measure):
    model = vsoed.Model(lambda p, d: {"y": Normal(p["a"] + 0 * d["x"], 1e-3)}, {"a": Normal(0.0, 1.0)})
    module = small(vsoed.Problem(model, {"x": vsoed.Interval(0, 1)}, 2))
    scoring = vsoed.ContrastiveEvaluation(measure, validation_contrasts=100, contrasts=100)
    data = vsoed.TrajectoryDataModule(validation_trajectories=100, test_trajectories=100)
    (found,) = getattr(Trainer(callbacks=[scoring], **QUIET), run)(module, data, verbose=False)
    for bound in ("adaptive", "adaptive_upper"):
        assert found[f"{prefix}/{bound}"] == pytest.approx(math.log1p(2e6) / 2, abs=0.15)
    assert (f"{prefix}/spce" in found) == (measure == "auto") and found.get(f"{prefix}/spce", 0) <= math.log(101)


def _launched(strategy):
    """As in a notebook: torch's threads and per_sample's pool have run before the ranks start."""
    torch.set_num_threads(2)
    torch.randn(512, 512).square().sum()
    observe = vsoed.per_sample(lambda p, d: {"y": p["a"] * d["x"]}, workers=int(strategy != "ddp_spawn"))
    module = small(vsoed.Problem(vsoed.Model(observe, {"a": Normal(0.0, 1.0)}), {"x": vsoed.Interval(0, 1)}, 2))
    fitted(vsoed.RunFiles(), module=module, strategy=strategy, devices=2, default_root_dir="run", max_steps=3)
    module.policy().save("parent.safetensors")
    if strategy != "ddp_spawn":
        (found,) = Trainer(**QUIET).validate(module, vsoed.TrajectoryDataModule(validation_trajectories=8))
        assert "validation/utility" in found


@pytest.mark.parametrize("strategy", ["ddp_notebook", "ddp_spawn"])
def test_a_launched_run_comes_home_with_its_record(strategy):
    result = Process(_launched, strategy).result()
    assert result.returncode == 0, result.stderr
    parent, saved = vsoed.Policy.load("parent.safetensors"), vsoed.Policy.load("run/policy.safetensors")
    assert (parent.provenance.iterations, parent.provenance.trajectories) == (3, 2 * 3 * 8)
    assert parent.provenance == saved.provenance
    assert_identical(parent.agent.state_dict(), saved.agent.state_dict())


def test_the_command_forks_its_ranks_too():
    flags = ["--trainer.strategy", "ddp_fork", "--trainer.devices", 2, "--trainer.default_root_dir", "run"]
    result = start(*FIT, *flags, "--trainer.logger", "false").result()
    assert result.returncode == 0 and "Trained on 128 trajectories" in result.stdout, result.stderr
    assert vsoed.Policy.load("run/policy.safetensors").provenance.iterations == 2


SCRIPT = """
import sys, lightning_vsoed as vsoed
from torch.distributions import Normal
sys.ps1 = ">>> "  # how Lightning tells a notebook
print("started", flush=True)
model = vsoed.Model(lambda p, d: {"y": Normal(p["a"] * d["x"], 0.1)}, {"a": Normal(0.0, 1.0)})
problem = vsoed.Problem(model, {"x": vsoed.Interval(0, 1)}, 2)
data = {"batch_size": 8, "batches": 1, "validation_trajectories": 8}
vsoed.train(problem, minutes=5, iterations=None, accelerator="cpu", devices=2, folder="run", data=data).save("own")
"""


def test_train_uses_two_processes_from_a_notebook_and_stops_on_ctrl_c():
    Path("script.py").write_text(SCRIPT)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "script.py"], env=environment(), **pipes) as process:
        try:
            wait_for(lambda: any(Path("run").glob("events*")), process)
            process.send_signal(signal.SIGINT)
            out, error = process.communicate(timeout=200)
        finally:
            process.kill()
    assert process.returncode == 0 and out == "started\n" and "Training was stopped" in error, error
    own, saved = vsoed.Policy.load("own"), vsoed.Policy.load("run/policy.safetensors")
    assert own.provenance.trajectories == 2 * 8 * own.provenance.iterations > 0
    assert_identical(own.agent.state_dict(), saved.agent.state_dict())


@pytest.mark.parametrize(
    "hardware", [{"accelerator": "abacus"}, {"devices": 0}, {"devices": [0, 1], "accelerator": "cpu"}]
)
def test_train_refuses_hardware_that_is_not_there(hardware):
    with pytest.raises(vsoed.InputError, match=r"accelerator is .* and devices is"):
        vsoed.train(linear(), iterations=1, folder="run", **hardware)
    assert os.listdir() == []


def test_a_problem_that_cannot_be_sent_to_the_ranks_is_refused():
    lock = threading.Lock()
    model = vsoed.Model(lambda p, d: lock and {"y": Normal(p["a"] * d["x"], 0.1)}, {"a": Normal(0.0, 1.0)})
    with pytest.raises(vsoed.InputError, match="cannot be sent to other processes"):
        vsoed.train(vsoed.Problem(model, {"x": vsoed.Interval(0, 1)}, 2), iterations=1, devices=2, accelerator="cpu")
