"""The planner with the shipped policies, and how its time and memory grow, on one thread.

    python benchmarks/planner.py source ces plume    # information beside the policy's, and time a decision
    python benchmarks/planner.py scaling             # at ten times the particles, and ten times the horizon

Each result replaces its last in benchmarks/results/planner.json.
"""

import argparse
import json
import multiprocessing
import os
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import lightning_vsoed as vsoed
from lightning_vsoed.evaluation.scoring import Effort, score_designer
from lightning_vsoed.inference.particle_set import SURPRISING, UNREACHED
from lightning_vsoed.inference.particles import PARTICLES
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.designer import Proposal
from lightning_vsoed.simulation.simulator import Simulator

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results" / "planner.json"
RUNS = {"source": 100, "ces": 144, "plume": 32}
SEED = 1000


class Timed:
    """A designer that keeps the processor time of each call, and the planner's verdicts on whole histories."""

    def __init__(self, planner: vsoed.Planner) -> None:
        self.planner, self.ms, self.verdicts = planner, [], []

    def __call__(self, history):
        start = time.process_time()
        design = self.planner.propose(history)
        self.ms += [1000 * (time.process_time() - start) / len(history)] * len(history)
        if history.stage + 1 == self.planner.horizon:
            self.verdicts += self.planner.believe(history).particles.verdicts.amax(1).tolist()
        return Proposal(design)

    @property
    def mean(self) -> float:
        return sum(self.ms) / len(self.ms)


def quality(name: str, runs: int | None) -> dict:
    problem, runs = getattr(vsoed.cases, name)(), runs or RUNS[name]
    policy = vsoed.Policy.load(ROOT / "data" / "policies" / f"{name}.safetensors")
    planner, simulator = vsoed.Planner(problem, policy), Simulator(problem)
    batch, alone, weights = Timed(planner), Timed(planner), simulator.spec.weights(planner.goal)
    # The plume has a nuisance, so the policy's network judges both.
    effort = Effort(runs, None) if name == "plume" else Effort(runs, 2000, adaptive=True)
    designers = {"policy": lambda history: Proposal(policy.propose(history)), "planner": batch}
    found = {
        who: score_designer(simulator, designer, policy, weights, effort, SEED)["utility"]
        for who, designer in designers.items()
    }
    for seed in range(2 if name == "plume" else 5):
        with seeded(seed):
            simulator.roll_out(alone, 1)
    doubted = {"surprised": batch.verdicts.count(SURPRISING), "unreached": batch.verdicts.count(UNREACHED)}
    return found | doubted | {"runs": runs, "ms": batch.mean, "ms_alone": alone.mean, "ms_slowest": max(alone.ms)}


def growth(particles: int, horizon: int) -> dict:
    """Two sources with no policy, a batch of four."""
    problem = vsoed.cases.source(horizon=horizon)
    timed = Timed(vsoed.Planner(problem, particles=particles))
    with seeded(SEED):
        Simulator(problem).roll_out(timed, 4)
    return {"ms": timed.mean}


def measured(function, *args) -> dict:
    """With the process's peak memory, of which Python and torch take the first part."""
    warnings.simplefilter("ignore", vsoed.VsOEDWarning)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result = function(*args)
    return result | {"mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024, "mb_at_start": before // 1024}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="+", choices=[*RUNS, "scaling"])
    parser.add_argument("--runs", type=int, help=f"default: {RUNS}")
    options = parser.parse_args()
    jobs = {name: (quality, name, options.runs) for name in options.names if name in RUNS}
    if "scaling" in options.names:
        sizes = (PARTICLES, 30), (10 * PARTICLES, 30), (PARTICLES, 300)
        jobs |= {
            f"{particles} particles, horizon {horizon}": (growth, particles, horizon) for particles, horizon in sizes
        }
    for name, job in jobs.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:  # for a peak memory of its own
            result = json.loads(
                json.dumps(pool.submit(measured, *job).result()), parse_float=lambda x: round(float(x), 3)
            )
        print(name, result, flush=True)
        recorded = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
        RESULTS.write_text(json.dumps(recorded | {name: result}) + "\n")


if __name__ == "__main__":
    main()
