"""Signals, kills, full disks, resuming, and other people's checkpoints."""

import os
import pickle
import signal
from pathlib import Path

import problems
import pytest
import torch
from processes import arguments, assert_identical, fit, rank_state, start, wait_for

import lightning_vsoed as vsoed
from lightning_vsoed.training.checkpoint import KEY, read_checkpoint

SOURCE = ["-c", "source", "--problem_args.horizon", 3, "--model.warm_start", 0.6]
DECAY = ["-c", "quickstart"]
LEARNED_RULE = [*DECAY, "--model.warm_start", 0.6]
REPLAY = [
    "--problem",
    "problems:banked",
    "--model.actor.kind",
    "deterministic",
    "--data.buffer_size",
    80,
    "--eta.start",
    0,
]


def record(folder):
    return read_checkpoint(f"{folder}/last.ckpt")[KEY]["record"]


@pytest.mark.parametrize(("name", "flags"), [("SIGINT", SOURCE), ("SIGINT", LEARNED_RULE), ("SIGTERM", REPLAY)])
def test_a_signal_saves_and_the_run_resumes_bit_for_bit(cli, name, flags):
    flags = [*flags, "--trainer.max_steps", 20, "--model.iterations", 4]
    assert cli(*arguments("whole", *flags))[0] == 0
    result = fit("run", *flags, action=name, at=5)
    assert result.returncode == 128 + getattr(signal, name)
    assert "--ckpt_path run/last.ckpt" in result.stderr and "Traceback" not in result.stderr
    assert vsoed.Policy.load("run/policy.safetensors").provenance.iterations == 6
    assert cli(*arguments("run", *flags, "--ckpt_path", "run/last.ckpt"))[0] == 0
    assert len(rank_state("run")["seen"]) == 14
    assert_identical(rank_state("run")["weights"], rank_state("whole")["weights"])


def test_a_time_budget_resumes_with_what_is_left(cli):
    assert cli(*arguments("run", *DECAY, "--trainer.max_steps", 2))[0] == 0
    checkpoint = torch.load("run/last.ckpt")
    checkpoint[KEY]["record"] |= {"max_iterations": None, "max_seconds": 3600.0, "seconds": 3599.5}
    torch.save(checkpoint, "run/last.ckpt")
    assert cli(*arguments("run", *DECAY, "--ckpt_path", "run/last.ckpt"))[0] == 0
    assert 3600 <= record("run")["seconds"] < 3660
    done = record("run")["iterations"]
    assert cli(*arguments("run", *DECAY, "--ckpt_path", "run/last.ckpt", "--trainer.max_time", "00:01:00:00"))[0] == 0
    assert record("run")["iterations"] == done > 2


@pytest.mark.parametrize("writing", ["last.ckpt", "policy.safetensors"])
def test_a_kill_in_the_middle_of_a_write_leaves_the_last_good_files(cli, writing):
    args = arguments("run", *DECAY, "--files.every_iterations", 1)
    with start(*args, "--trainer.max_steps", 100_000) as process:
        wait_for(Path("run/policy.safetensors").exists, process)
        status, _, error = cli(*args, "--ckpt_path", "run/last.ckpt")
        assert status == 2 and "Another run is writing" in error
        wait_for(Path(f"run/.{writing}.partial").exists, process)
    done = record("run")["iterations"]
    assert vsoed.Policy.load("run/policy.safetensors").provenance.iterations in (done - 1, done)
    assert cli(*args, "--ckpt_path", "run/last.ckpt", "--trainer.max_steps", done + 1)[0] == 0


def test_a_full_disk_keeps_the_last_good_files():
    result = fit("run", *DECAY, "--files.every_iterations", 1, "--trainer.max_steps", 5, action="full disk", at=2)
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert "Training goes on" in result.stderr and "error: Cannot save to run: File too large" in result.stderr
    assert record("run")["iterations"] == vsoed.Policy.load("run/policy.safetensors").provenance.iterations == 2
    assert not list(Path("run").glob(".*.partial"))


def test_a_killed_simulate_is_refused_and_then_finished(cli):
    slow = "import time, problems\ndef walk(p):\n    time.sleep(0.05)\n    return problems._walk(p)\n"
    Path("slow_walk.py").write_text(slow + "problem = problems.banked(simulate=walk)\n")
    args = ["--problem", "slow_walk.py", "--data.bank_dir"]
    with start("simulate", *args, "banks") as process:
        wait_for(Path("banks/up/train-00001.npy").exists, process)
    assert "cut short" in cli("fit", *args, "banks")[2]
    assert cli("simulate", *args, "banks")[0] == cli("simulate", *args, "unbroken")[0] == 0
    resumed, unbroken = ([p.read_bytes() for p in sorted(Path(f).glob("*/*.npy"))] for f in ("banks", "unbroken"))
    assert resumed == unbroken


def test_fit_never_overwrites_another_run_or_a_users_config(cli):
    Path("a").mkdir()
    Path("a/config.yaml").write_text("extends: quickstart")
    flags = ["-c", "a/config.yaml", "--trainer.max_steps", 1]
    assert cli(*arguments("a", *flags))[0] == cli(*arguments("b", *flags))[0] == 0
    before = {path: path.read_bytes() for path in Path("a").iterdir() if path.name != ".lock"}
    assert before[Path("a/config.yaml")] == b"extends: quickstart"
    for resume in ([], ["--ckpt_path", "b/last.ckpt"]):
        status, _, error = cli(*arguments("a", *flags, *resume))
        assert status == 2 and "already holds another run" in error
    with pytest.raises(vsoed.InputError, match="already holds another run"):
        vsoed.train(problems.linear(), iterations=1, folder="a")
    assert {path: path.read_bytes() for path in before} == before


def test_a_flag_that_conflicts_with_the_checkpoint_is_honoured_or_refused(cli):
    assert cli(*arguments("run", *DECAY, "--trainer.max_steps", 1))[0] == 0
    before, config = rank_state("run")["weights"], Path("run/config.yaml").read_text()
    resume = arguments("run", *DECAY, "--trainer.max_steps", 2, "--ckpt_path", "run/last.ckpt")
    for flag, value, message in (
        ("--model.encoder.width", 32, "width was 64 and is now 32"),
        ("--problem_args.horizon", 4, "horizon was 5"),
    ):
        status, _, error = cli(*resume, flag, value)
        assert status == 2 and message in error
    assert Path("run/config.yaml").read_text() == config
    assert cli(*resume, "--model.optimizer.actor_lr", 0, "--data.batch_size", 5)[0] == 0
    after = rank_state("run")
    assert len(after["seen"][0]["parameters"]) == 10
    assert {name.split(".")[1] for name, x in before.items() if not x.equal(after["weights"][name])} == {
        "belief",
        "critic",
    }


class Planted:
    def __reduce__(self):
        return os.mkdir, ("imported",)


def test_a_checkpoint_runs_nothing_and_a_bad_one_is_refused(cli, monkeypatch):
    assert cli(*arguments("run", *DECAY, "--trainer.max_steps", 1))[0] == 0
    ours = torch.load("run/last.ckpt")
    Path("cut.ckpt").write_bytes(Path("run/last.ckpt").read_bytes()[:-100])
    Path("pickle.ckpt").write_bytes(pickle.dumps(Planted()))
    torch.save(ours | {"extra": Planted()}, "code.ckpt")
    torch.save({"state_dict": {}}, "foreign.ckpt")
    torch.save(ours | {KEY: ours[KEY] | {"format_version": 4}}, "newer.ckpt")
    messages = {
        "cut": "cut short",
        "pickle": "plain data",
        "code": "plain data",
        "foreign": "not a lightning-vsoed",
        "newer": "version 4",
    }
    for name, message in messages.items():
        status, _, error = cli(*arguments("other", *DECAY, "--ckpt_path", f"{name}.ckpt"))
        assert status == 2 and message in error

    Path("planted.py").write_text("open('imported', 'w').close()")
    monkeypatch.syspath_prepend(".")
    named = {"_class_path": "planted.Model", "actor": {"class_path": "planted.Actor"}, "_instantiator": "planted.make"}
    torch.save(ours | {"hyper_parameters": named, "datamodule_hyper_parameters": named}, "named.ckpt")
    assert cli(*arguments("other", *DECAY, "--ckpt_path", "named.ckpt", "--trainer.max_steps", 2))[0] == 0
    assert not Path("imported").exists()
