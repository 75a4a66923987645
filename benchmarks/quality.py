"""The quality table: one `vsoed fit` a row, then a score on fresh simulations.

    python benchmarks/quality.py [ROW ...] [--folder runs/benchmarks] [--ship]

Each row but the plume's runs on one thread, so two may run side by side. A row that has been trained is
only scored again. Results go to benchmarks/results/ROW.json, and with --ship the cases' policies to
data/policies/.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import lightning_vsoed as vsoed
from lightning_vsoed.advisors.file import read_policy
from lightning_vsoed.cases import BUILT_IN
from lightning_vsoed.simulation.simulator import Simulator

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
SCORE_SEED = 1000  # no run has it
ROWS = {  # name: the arguments, minutes, seed
    "source-0": ("--config source --problem_args.hints false", 19.25, 0),
    "source-multi-0": ("--config source-multi", 8, 0),
    "source-multi-model": ("--config source-multi --config goals/model", 19.5, 0),
    "ces-0": ("--config ces", 19.25, 0),
    "sir-0": ("--config sir", 7.25, 0),
    "plume-0": ("--config plume --trainer.devices 2", 18.75, 0),
}


def fit(arguments: str, minutes: float, seed: int, folder: Path) -> float:
    """Train in ``folder``, and return the whole command's wall time. Its own closing score is kept short."""
    budget = f"00:00:{int(minutes):02}:{round(minutes % 1 * 60):02}"
    flags = f"{arguments} --trainer.max_time {budget} --seed_everything {seed} --evaluation.contrasts 1000"
    start = time.monotonic()
    folder.parent.mkdir(parents=True, exist_ok=True)
    command = [
        sys.executable,
        "-m",
        "lightning_vsoed",
        "fit",
        *flags.split(),
        "--trainer.default_root_dir",
        folder.name,
    ]
    subprocess.run(command, check=True, cwd=folder.parent)
    return time.monotonic() - start


def thinned(curve: list) -> list:
    """About 60 pairs of seconds and the bound in training."""
    step = max(1, len(curve) // 60)
    return [[round(seconds, 1), round(utility, 3)] for seconds, _, utility in curve[::-step][::-1]]


def with_declared_hints(path: Path) -> vsoed.Policy:
    """The policy, made one of the case as it is by default if it detected that case's hints. Its weights stay."""
    agent, past, check = read_policy(path)
    if not agent.spec.detected:
        return vsoed.Policy(agent, past, check)
    past.problem_args.pop("hints", None)
    declared, detected = Simulator(BUILT_IN[past.problem](**past.problem_args)).spec, agent.spec.hinted_problem()
    if declared.models != detected.models:
        raise SystemExit(f"{path} did not detect the hints that the case declares.")
    agent.spec = replace(agent.spec, problem=detected, detected=())
    return vsoed.Policy(agent, past, check)


def run_row(name: str, folder: Path, ship: bool) -> None:
    # Empty caches, so that making a bank and compiling count as time.
    os.environ["VSOED_CACHE"] = os.environ["TORCHINDUCTOR_CACHE_DIR"] = f"{folder.absolute()}-cache"
    if not (folder / "wall-seconds").exists():
        seconds = fit(*ROWS[name], folder)
        (folder / "wall-seconds").write_text(f"{seconds:.0f}")
    policy = with_declared_hints(folder / "policy.safetensors")
    past = policy.provenance
    problem = BUILT_IN[past.problem](**past.problem_args)
    score = partial(vsoed.score, policy, problem, seed=SCORE_SEED)
    explicit = past.problem in ("source", "ces") and past.goal.parameters
    past.scores = {"variational": score(measure="variational", trajectories=10_000 if explicit else 100_000)}
    if explicit:
        past.scores["adaptive"] = score(measure="adaptive", trajectories=1000)
        past.scores["contrastive"] = score(trajectories=500, contrasts=10**6)
    scores = {kind: {key: own[key] for key in ("utility", "cost", "targets")} for kind, own in past.scores.items()}
    result = {
        "command": past.command,
        "wall_seconds": int((folder / "wall-seconds").read_text()),
        "trajectories": past.trajectories,
        "scores": scores,
        "curve": thinned(past.curve),
    }
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.json").write_text(json.dumps(result) + "\n")
    print(name, {key: value for key, value in result.items() if key != "curve"}, flush=True)
    if ship and name.endswith("-0"):
        policy.save(ROOT / "data" / "policies" / f"{name[:-2]}.safetensors")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", default=list(ROWS), help=", ".join(ROWS))
    parser.add_argument("--folder", type=Path, default=Path("runs/benchmarks"))
    parser.add_argument("--ship", action="store_true")
    options = parser.parse_args()
    for row in options.rows:
        run_row(row, options.folder / row, options.ship)
