"""Protocols for the gallery's problems, beside acebayes' and Pyomo.DoE's, by the adaptive bound on one thread.

    python benchmarks/protocols.py weibull                        # searches for up to 2 minutes, and scores
    python benchmarks/protocols.py --stored                       # scores the protocols that are recorded
    python benchmarks/protocols.py sampling --method acebayes     # its published times
    python benchmarks/protocols.py enzyme --method pyomo          # needs pyomo, and ipopt on the PATH

"sampling" is the pharmacokinetic problem with 15 samples, a quarter of an hour or more apart. Each method's rows,
time and score replace its last in benchmarks/results/protocols/NAME.json. All are scored on the same simulations.
"""

import argparse
import json
import os
import time

os.environ["OMP_NUM_THREADS"] = "1"

from suite import PATHS, ROOT, SCORE_SEED, load

import lightning_vsoed as vsoed
from lightning_vsoed.evaluation.comparison import plus_minus
from lightning_vsoed.evaluation.scoring import Effort, score_designer
from lightning_vsoed.simulation.simulator import Simulator

RESULTS = ROOT / "benchmarks" / "results" / "protocols"
NAMES = ("sampling", *PATHS)
RIVALS = {"acebayes": ("sampling",), "pyomo": ("pharmacokinetic", "enzyme")}
# The design that the R package acebayes (Overstall and Woods) ships for this problem, in hours.
ACEBAYES = (
    0.185,
    0.439,
    0.692,
    0.942,
    1.216,
    4.513,
    4.764,
    5.015,
    5.89,
    12.769,
    20.566,
    22.067,
    23.248,
    23.498,
    23.949,
)


def problem_named(name: str) -> vsoed.Problem:
    if name == "sampling":
        return vsoed.Problem(load("pharmacokinetic").models, {"hours": vsoed.Times(0, 24, min_gap=0.25)}, 15)
    return load(name)


def search(method: str, name: str, minutes: float) -> dict:
    if method == "acebayes":
        return {"rows": [[hours] for hours in ACEBAYES]}
    problem, start = problem_named(name), time.perf_counter()
    if method == "pyomo":
        from pyomo_doe import locally_optimal

        rows = [[x] for x in locally_optimal(name, problem.horizon)]
    else:
        rows = [list(row.values()) for row in vsoed.optimize_protocol(problem, minutes, progress=False).rows]
    return {"rows": rows, "seconds": round(time.perf_counter() - start, 1)}


def score(name: str, rows: list[list], trajectories: int) -> dict:
    problem = problem_named(name)
    # Where the order is free they are sorted, so that like rows of two methods get the same noise.
    protocol = vsoed.Protocol(problem, rows if Simulator(problem).spec.ordered else sorted(rows))
    effort = Effort(trajectories, 2000, adaptive=True)
    found = score_designer(Simulator(problem), protocol.designer(), None, protocol.weights, effort, SCORE_SEED)
    return {key: round(x, 4) for key, x in found["information"].items()} | {"trajectories": trajectories}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("names", nargs="*", help=", ".join(NAMES))
    add("--method", choices=("vsoed", *RIVALS), default="vsoed")
    add("--minutes", type=float, default=2)
    add("--trajectories", type=int, default=1000)
    add("--stored", action="store_true", help="score the recorded rows, with no search")
    options = parser.parse_args()
    known = RIVALS.get(options.method, NAMES)
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"{', '.join(unknown)}: the problems for {options.method} are {', '.join(known)}.")
    RESULTS.mkdir(parents=True, exist_ok=True)
    for name in options.names or known:
        path = RESULTS / f"{name}.json"
        recorded = json.loads(path.read_text()) if path.exists() else {}
        result = recorded[options.method] if options.stored else search(options.method, name, options.minutes)
        result |= score(name, result["rows"], options.trajectories)
        path.write_text(json.dumps(recorded | {options.method: result}) + "\n")
        print(f"{name}, {options.method}: {plus_minus(result)} nats; seconds: {result.get('seconds')}", flush=True)


if __name__ == "__main__":
    main()
