"""The paper's recipe with small batches, beside random designs.

    python benchmarks/paper.py [ROW ...] [--folder runs/paper]

Each row runs on one thread. Results go to benchmarks/results/paper/ROW.json.
"""

import argparse
import json
from pathlib import Path

from quality import RESULTS, ROOT, SCORE_SEED, fit, thinned

import lightning_vsoed as vsoed
from lightning_vsoed.cases import BUILT_IN

SHORT, SIR = "--config paper/small --problem_args.horizon 4", "--config paper/small-sir"
ROWS = {  # config: more arguments, minutes
    "source-gmm-tig": (SHORT, 2.5),
    "source-gmm-iig": (SHORT, 3),
    "source-flow-tig": (SHORT, 8),
    "source-flow-iig": (SHORT, 20),
    "sir-gmm-tig": (SIR, 18),
    "sir-gmm-iig": (SIR, 26),
    "sir-flow-tig": (SIR, 20),
    "sir-flow-iig": (SIR, 36),
}
RANDOM: dict[str, dict] = {}  # the score of random designs, by case


def random_designs(policy: vsoed.Policy, problem: vsoed.Problem) -> dict:
    """By sPCE. SIR has no likelihood, so there they get the default recipe's posterior, trained on them."""
    if policy.provenance.problem == "sir":
        policy = vsoed.Policy.load(ROOT / "data" / "policies" / "sir.safetensors")
        problem = BUILT_IN["sir"](**policy.provenance.problem_args)
    found = vsoed.evaluate(policy, problem, baselines=["random"], iterations=200, seed=SCORE_SEED, progress=False)
    return found["scores"]["random"]["utility"]


def run_row(name: str, folder: Path) -> None:
    arguments, minutes = ROWS[name]
    if not (folder / "policy.safetensors").exists():
        fit(f"--config paper/{name} {arguments}", minutes, 0, folder)
    policy = vsoed.Policy.load(folder / "policy.safetensors")
    past = policy.provenance
    problem = BUILT_IN[past.problem](**past.problem_args)
    explicit = past.problem == "source"
    if past.problem not in RANDOM:
        RANDOM[past.problem] = random_designs(policy, problem)
    result = {
        "command": past.command,
        "updates": past.iterations,
        "variational": vsoed.score(policy, problem, measure="variational", seed=SCORE_SEED)["utility"],
        "spce": vsoed.score(policy, problem, trajectories=1000, seed=SCORE_SEED)["utility"] if explicit else None,
        "random": RANDOM[past.problem],
        "curve": thinned(past.curve),
    }
    (RESULTS / "paper").mkdir(exist_ok=True)
    (RESULTS / "paper" / f"{name}.json").write_text(json.dumps(result) + "\n")
    print(name, result, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", default=list(ROWS), help=", ".join(ROWS))
    parser.add_argument("--folder", type=Path, default=Path("runs/paper"))
    options = parser.parse_args()
    for row in options.rows:
        run_row(row, options.folder / row)
