"""Random, fixed, greedy, policy and planner on the gallery's problems, by the adaptive bound on one thread.

    python benchmarks/suite.py ramsey                              # trains for 5 minutes, and scores all five
    python benchmarks/suite.py ramsey --policy ramsey.safetensors  # a policy that is already trained
    python benchmarks/suite.py --methods random,greedy             # every problem, with no training
    python benchmarks/suite.py --table                             # the results so far, as Markdown

"greedy" is the planner alone, and "planner" the planner with the policy. Each method's result replaces
its last in benchmarks/results/suite/NAME.json.
"""

import argparse
import json
import os
import runpy
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import lightning_vsoed as vsoed
from lightning_vsoed.evaluation.comparison import plus_minus
from lightning_vsoed.evaluation.scoring import Effort, score_designer, simulator_for, uses_contrasts
from lightning_vsoed.simulation.simulator import Simulator
from lightning_vsoed.workflows.baselines import default_iterations, train_baseline

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results" / "suite"
PATHS = {path.stem: path for path in sorted(ROOT.glob("examples/*/*.py"))}
METHODS = ("random", "fixed", "greedy", "policy", "planner")
SCORE_SEED = 1000  # no run has it


def load(name: str) -> vsoed.Problem:
    return runpy.run_path(str(PATHS[name]))["problem"]


def policy_for(name: str, problem: vsoed.Problem, options: argparse.Namespace) -> vsoed.Policy:
    path = options.policy or options.policies / f"{name}.safetensors"
    if not options.policy and not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        vsoed.train(problem, minutes=options.minutes, seed=options.seed).save(path)
    policy = vsoed.Policy.load(path)
    simulator_for(policy, problem)  # refuses a policy of another problem
    return policy


def measure(method: str, problem: vsoed.Problem, policy: vsoed.Policy | None, options: argparse.Namespace) -> dict:
    simulator, advisor = Simulator(problem), policy if method == "policy" else None
    weights = simulator.spec.weights(vsoed.Goal())
    uses_contrasts(simulator, weights, "adaptive")
    if method == "fixed":
        iterations = options.iterations or default_iterations(policy, problem.horizon)
        advisor = train_baseline("fixed", policy, problem, vsoed.Goal(**weights), iterations, options.seed)
    elif method in ("greedy", "planner"):
        advisor = vsoed.Planner(problem, policy if method == "planner" else None)
    designer, seconds = advisor.designer() if advisor else simulator.random, 0.0

    def timed(history):
        nonlocal seconds
        start = time.process_time()
        proposal = designer(history)
        seconds += time.process_time() - start
        return proposal

    count = options.trajectories or (200 if isinstance(advisor, vsoed.Planner) else 1000)
    scores = score_designer(simulator, timed, advisor, weights, Effort(count, 2000, adaptive=True), SCORE_SEED)
    result = scores["information"] | {
        "upper": scores["targets"]["parameters"]["adaptive_upper"]["mean"],
        "variational": scores["variational_bound"] and scores["variational_bound"]["mean"],
        "trajectories": count,
        "ms_per_decision": 1000 * seconds / count / problem.horizon,
    }
    if trained := policy if method == "planner" else advisor if isinstance(advisor, vsoed.Policy) else None:
        result["training_seconds"] = trained.provenance.seconds
    return {key: x and round(x, 4) for key, x in result.items()}


def recorded(name: str) -> dict:
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def table(names: list[str]) -> str:
    lines = [["problem", *METHODS, "ms a decision: greedy, planner"], ["---"] * (2 + len(METHODS))]
    for name in names:
        found = recorded(name)
        times = ", ".join(f"{found[x]['ms_per_decision']:.2g}" for x in ("greedy", "planner") if x in found)
        lines.append([f"`{name}`", *(plus_minus(found.get(method)) for method in METHODS), times])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("names", nargs="*", default=list(PATHS), help=", ".join(PATHS))
    add("--methods", default=",".join(METHODS))
    add("--policy", type=Path, help="a trained policy, for one problem")
    add("--policies", type=Path, default=Path("runs/suite"), help="holds NAME.safetensors; what is missing is trained")
    add("--minutes", type=float, default=5)
    add("--iterations", type=int, help="of the fixed design; default: about a minute")
    add("--trajectories", type=int, help="default: 1,000, and 200 for the planners")
    add("--seed", type=int, default=0, help="of training")
    add("--label", help="record under METHOD-LABEL, so that a second seed or budget stands beside the first")
    add("--table", action="store_true", help="only print what is recorded")
    options = parser.parse_args()
    names, methods = [name.replace("-", "_") for name in options.names], options.methods.split(",")
    if unknown := [x for x in names if x not in PATHS] + [x for x in methods if x not in METHODS]:
        parser.error(f"{', '.join(unknown)}: the problems are {', '.join(PATHS)}; the methods {', '.join(METHODS)}.")
    if options.policy and len(names) > 1:
        parser.error("--policy is for one problem; name it, or give a folder with --policies.")
    for name in [] if options.table else names:
        problem = load(name)
        given = options.policy or (options.policies / f"{name}.safetensors").exists()
        needed = {"policy", "planner"} & set(methods) or (given and "fixed" in methods)
        policy = policy_for(name, problem, options) if needed else None
        for method in methods:
            result = measure(method, problem, policy, options)
            print(name, method, result, flush=True)
            RESULTS.mkdir(parents=True, exist_ok=True)
            key = f"{method}-{options.label}" if options.label else method
            (RESULTS / f"{name}.json").write_text(json.dumps(recorded(name) | {key: result}) + "\n")
    print(table(names))


if __name__ == "__main__":
    main()
