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
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import lightning_vsoed as vsoed
from lightning_vsoed.cases import BUILT_IN

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
SCORED_BY_SPCE_ALONE = ("source-bare", "source-paper", "source-multi-0", "ces")
SCORE_SEED = 1000  # no run has it
ROWS = {  # name: the arguments, minutes, seed
    **{f"source-{seed}": ("--config source", 10, seed) for seed in range(3)},
    "source-bare": ("--config source --problem_args.hints false", 10, 0),
    "source-paper": ("--config paper/source-gmm-iig", 20, 0),
    "source-multi-0": ("--config source-multi", 9, 0),
    "source-multi-model": ("--config source-multi --config goals/model", 20, 0),
    **{f"ces-{seed}": ("--config ces", 6, seed) for seed in range(3)},
    "ces-flow": ("--config ces-flow", 3, 0),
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


def run_row(name: str, folder: Path, ship: bool) -> None:
    # Empty caches, so that making a bank and compiling count as time.
    os.environ["VSOED_CACHE"] = os.environ["TORCHINDUCTOR_CACHE_DIR"] = f"{folder.absolute()}-cache"
    if not (folder / "wall-seconds").exists():
        seconds = fit(*ROWS[name], folder)
        (folder / "wall-seconds").write_text(f"{seconds:.0f}")
    policy = vsoed.Policy.load(folder / "policy.safetensors")
    past = policy.provenance
    problem = BUILT_IN[past.problem](**past.problem_args)
    many = 10_000 if name.startswith(SCORED_BY_SPCE_ALONE) else 100_000
    past.scores = {
        "variational": vsoed.score(policy, problem, measure="variational", trajectories=many, seed=SCORE_SEED)
    }
    if past.problem in ("source", "ces") and past.goal.parameters:
        contrasts = 10**4 if name == "source-paper" else 10**6  # far from the cap, and sNMC shows that it is enough
        past.scores["contrastive"] = vsoed.score(
            policy, problem, trajectories=2000, contrasts=contrasts, seed=SCORE_SEED
        )
    scores = {kind: {key: own[key] for key in ("utility", "cost", "targets")} for kind, own in past.scores.items()}
    step = max(1, len(past.curve) // 60)
    result = {
        "command": past.command,
        "wall_seconds": int((folder / "wall-seconds").read_text()),
        "trajectories": past.trajectories,
        "scores": scores,
        "curve": [[seconds, utility] for seconds, _, utility in past.curve[::-step][::-1]],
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
