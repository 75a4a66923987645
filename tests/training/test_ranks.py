"""Two real gloo processes on loopback."""

import subprocess
import sys
from pathlib import Path

import problems
import pytest
import torch
from processes import arguments, assert_identical, environment, fit_launched, fit_ranks, rank_state

import lightning_vsoed as vsoed
from lightning_vsoed.evaluation.scoring import FreshBatches, Scorer, simulator_for
from lightning_vsoed.networks.agent import Follower
from lightning_vsoed.simulation.bank import BankStore

TWO = ["--trainer.devices", 2, "--trainer.accelerator", "cpu"]
SOURCES = ["-c", "source-multi", "--problem_args.horizon", 3]
BANKED = ["--problem", "problems:banked", "--data.bank_dir", "banks", "--model.posterior.kind", "flow"]


def both_ranks(folder):
    first, second = rank_state(folder, 0), rank_state(folder, 1)
    assert_identical(first["weights"], second["weights"])
    assert [step["warm"] for step in first["seen"]] == [step["warm"] for step in second["seen"]]
    assert not first["seen"][0]["parameters"].equal(second["seen"][0]["parameters"])
    return first, second


def test_a_time_limit_and_the_end_of_the_warm_start_do_not_split_the_ranks():
    flags = ["--trainer.max_time", "00:00:00:04", "--model.warm_start", 0.5, "--trainer.logger=true"]
    result = fit_launched("run", *TWO, *SOURCES, *flags, action="lag", rank=1)
    assert result.returncode == 0, result.stderr
    first, second = both_ranks("run")
    assert first["seen"][0]["warm"] and not first["seen"][-1]["warm"]
    assert result.stdout.count("The policy is") == 1
    assert len(list(Path("run").glob("events*"))) == 1

    policy = vsoed.Policy.load("run/policy.safetensors")
    # The validation of the two ranks, in one process: the same two batches, from the same streams.
    problem = vsoed.cases.source([1, 2, 3], horizon=3)
    alone = scores_in_one_process(policy, problem)
    for rank in (first, second):
        for name, key in (("spce", "information"), ("variational_bound", "variational_bound")):
            assert float(rank["logged"][f"validation/{name}"]) == pytest.approx(alone[key]["mean"], abs=1e-4)
            assert float(rank["logged"][f"validation/{name}_stderr"]) == pytest.approx(alone[key]["stderr"], abs=1e-4)


def test_the_ranks_learn_one_rule():
    result = fit_ranks("LOCAL_RANK", "run", *TWO, *SOURCES, "--problem_args.hints", "false", "--trainer.max_steps", 5)
    assert result.returncode == 0, result.stderr
    first, _ = both_ranks("run")
    assert first["seen"][0]["warm"] and any(name.startswith("rule.") for name in first["weights"])


def scores_in_one_process(policy, problem):
    simulator, agent = simulator_for(policy, problem), policy.agent
    scorer = Scorer(simulator, {"parameters": 1.0}, agent.belief.stages, 10_000)
    for rank in range(2):
        for start, batch in FreshBatches(simulator, Follower(agent), 20, 0, rank, 2):
            scorer.update(agent.belief, batch, (0, start))
    return scorer.compute()


def test_the_papers_recipe_under_torchrun_with_a_nan_on_one_rank():
    flags = [
        "-c",
        "paper/source-multi-gmm-iig",
        "--problem_args.horizon",
        2,
        "--data.trajectories",
        32,
        "--data.prefill",
        32,
    ]
    env = environment()
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        "2",
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        env["MASTER_PORT"],
    ]
    args = arguments("run", *TWO, *flags, "--trainer.max_steps", 3, action="nan", at=1, rank=1)
    result = subprocess.run(
        [*launch, "-m", "lightning_vsoed", *args], env=env, capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, result.stderr
    first, second = both_ranks("run")
    assert first["skipped"] == second["skipped"] > 0
    assert all(x.isfinite().all() for x in first["weights"].values())


def test_two_nodes_read_their_own_stretches_of_a_bank():
    assert fit_ranks("NODE_RANK", "run", *BANKED, "--trainer.num_nodes", 2, "--trainer.max_steps", 3).returncode == 0
    drawn = torch.cat([step["parameters"] for rank in both_ranks("run") for step in rank["seen"]]).flatten().float()
    stores = [BankStore(model, "banks") for model in problems.banked().models]
    assert len(drawn.unique()) == 2 * 3 * 32
    assert torch.isin(drawn, torch.cat([store.read("train", 0, 640)[0]["drift"] for store in stores])).all()


def test_a_signal_to_one_rank_stops_both_and_the_run_resumes_bit_for_bit(cli):
    flags = [
        *BANKED,
        "--model.actor.kind",
        "deterministic",
        "--data.buffer_size",
        80,
        "--eta.start",
        0,
        "--trainer.max_steps",
        7,
    ]
    assert fit_ranks("LOCAL_RANK", "whole", *TWO, *flags).returncode == 0
    assert fit_launched("run", *TWO, *flags, action="SIGTERM", at=3, rank=1).returncode == 143
    Path("early.ckpt").write_bytes(Path("run/last.ckpt").read_bytes())
    assert fit_ranks("LOCAL_RANK", "run", *TWO, *flags, "--ckpt_path", "run/last.ckpt").returncode == 0
    assert len(rank_state("run")["seen"]) == 3
    assert_identical(both_ranks("run")[0]["weights"], rank_state("whole")["weights"])

    status, _, error = cli(*arguments("alone", *flags, "--ckpt_path", "early.ckpt"))
    assert status == 0 and "from 2 rank(s) and this run has 1" in error
    assert vsoed.Policy.load("alone/policy.safetensors").provenance.iterations == 7


def test_a_failed_save_does_not_leave_the_other_rank_waiting():
    flags = ["-c", "quickstart", "--files.every_iterations", 1, "--trainer.max_steps", 3]
    result = fit_ranks("LOCAL_RANK", "run", *TWO, *flags, action="full disk", at=1)
    assert result.returncode == 1 and "error: Cannot save to run: File too large" in result.stderr
