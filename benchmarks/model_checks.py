"""How often the check of the fit fires: for a right model on every problem of the gallery, and for wrong ones.

    python benchmarks/model_checks.py right            # false alarms
    python benchmarks/model_checks.py wrong enzyme     # power against three departures
    python benchmarks/model_checks.py table            # the results so far, as Markdown

The advisor is Planner(problem, checks=0.25). Each result replaces its last in benchmarks/results/model_checks.json.
"""

import argparse
import copy
import json
import os
from collections.abc import Callable
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import torch
from suite import PATHS, SCORE_SEED, load
from torch.distributions import Bernoulli, NegativeBinomial, Normal, Poisson, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.evaluation.misspecification import score_in_world, world_for

RESULTS = Path(__file__).parent / "results" / "model_checks.json"
DECISIONS, FEWEST_RUNS, MOST_RUNS = 2_000, 50, 100


def counter() -> vsoed.Problem:
    """A decaying source of counts, since the gallery has none."""

    def count(p, design):
        return {"counts": Poisson(p["activity"] * (-p["rate"] * design["time"]).exp() + 1)}

    prior = {"activity": Uniform(20.0, 100.0), "rate": Uniform(0.2, 2.0)}
    return vsoed.Problem(vsoed.Model(count, prior), {"time": vsoed.Interval(0, 10)}, 20)


def shifted(p: dict, name: str, by: torch.Tensor | float) -> dict:
    return {**p, name: p[name] + by}


def mixed(right: Callable, p: dict, other: dict, design: dict) -> torch.Tensor:
    """The mean result of 70% with the parameters ``p``, and 30% with ``other``."""
    return 0.7 * right(p, design).mean + 0.3 * right(other, design).mean


# Each takes the model's own distribution as a function, the parameters, the design, and the share of the run gone by.
NOISY_NORMAL = {
    "noise doubled": lambda right, p, d, gone: Normal(right(p, d).mean, 2 * right(p, d).stddev),
    "a drift of 4 sd": lambda right, p, d, gone: Normal(
        right(p, d).mean + 4 * gone * right(p, d).stddev, right(p, d).stddev
    ),
}
GUESSING = {"30% random answers": lambda right, p, d, gone: Bernoulli(0.7 * right(p, d).mean + 0.15)}
DEPARTURES = {
    "enzyme": NOISY_NORMAL
    | {
        "substrate inhibition": lambda right, p, d, gone: right(shifted(p, "k_m", d["substrate"] ** 2 / 800), d),
    },
    "pharmacokinetic": NOISY_NORMAL
    | {"a lag of 30 minutes": lambda right, p, d, gone: right(p, {"hours": (d["hours"] - 0.5).clamp(min=0)})},
    "ramsey": GUESSING
    | {
        "a drift of 0.1 rad/µs": lambda right, p, d, gone: right(shifted(p, "omega", 0.1 * gone), d),
        "a second frequency": lambda right, p, d, gone: Bernoulli(mixed(right, p, shifted(p, "omega", 0.3), d)),
    },
    "weibull": GUESSING
    | {
        "a drift of 10 dB": lambda right, p, d, gone: right(shifted(p, "threshold", 10 * gone), d),
        "a slope of 0.5": lambda right, p, d, gone: right({**p, "slope": 0.5}, d),
    },
    "counter": {
        "variance tripled": lambda right, p, d, gone: NegativeBinomial(right(p, d).mean / 2, probs=2 / 3),
        "a loss of 40%": lambda right, p, d, gone: Poisson(right(p, d).mean * (1 - 0.4 * gone)),
        "a slow part of 30%": lambda right, p, d, gone: Poisson(mixed(right, p, {**p, "rate": p["rate"] / 10}, d)),
    },
}


def departed(problem: vsoed.Problem, departure: Callable) -> vsoed.Problem:
    """``problem``, which has one model and one observation, with the ``departure`` from it."""
    (model,), (name,) = problem.models, vsoed.Planner(problem).observation_names

    def observe(p, design, stage):
        return {name: departure(lambda *given: model.observe(*given)[name], p, design, stage / (problem.horizon - 1))}

    world = copy.copy(problem)
    world.models = [vsoed.Model(observe)]
    world.models[0].prior = model.prior
    return world


def measure(problem: vsoed.Problem, truth: vsoed.Problem, runs: int) -> dict:
    planner = vsoed.Planner(problem, checks=0.25)
    found = score_in_world(world_for(planner, truth), planner.designer(), planner, runs, SCORE_SEED)
    coverage = [own["coverage"]["mean"] for own in found["parameters"].values()]
    shares = {key: round(found[key]["mean"], 4) for key in ("flagged", "warned")}
    return {"runs": runs, **shares, "coverage": round(sum(coverage) / len(coverage), 4)}


def table(recorded: dict) -> str:
    def share(value: float, runs: int) -> str:
        return f"{value:.0%} ± {100 * (value * (1 - value) / (runs - 1)) ** 0.5:.0f}"

    lines = [["problem", "world", "runs", "`check_fit` flags", "`tell` warns", "coverage"], ["---"] * 6]
    rows = [(name, world, own) for name, worlds in recorded.items() for world, own in worlds.items()]
    for name, world, own in sorted(rows, key=lambda row: row[1] != "right"):
        shares = [share(own[key], own["runs"]) for key in ("flagged", "warned")]
        lines.append([f"`{name}`", world, str(own["runs"]), *shares, f"{own['coverage']:.0%}"])
    right = [own for _, world, own in rows if world == "right"]
    runs = sum(own["runs"] for own in right)
    pooled = [sum(own[key] * own["runs"] for own in right) / runs for key in ("flagged", "warned")]
    summary = " and ".join(f"{x:.1%} ± {100 * (x * (1 - x) / runs) ** 0.5:.1f}" for x in pooled)
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + f"\n\nOver {runs} right runs: {summary}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("right", "wrong", "table"))
    parser.add_argument("names", nargs="*", help="default: all that apply")
    parser.add_argument("--runs", type=int, help="default: 50 to 100 for a right model, and 50 for a wrong one")
    options = parser.parse_args()
    known = {"right": [*PATHS, "counter"], "wrong": list(DEPARTURES), "table": []}[options.what]
    if unknown := set(options.names) - set(known):
        parser.error(f"{', '.join(unknown)}: the problems are {', '.join(known)}.")
    recorded = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for name in options.names or known:
        problem = counter() if name == "counter" else load(name)
        worlds, runs = {"right": problem}, min(max(FEWEST_RUNS, DECISIONS // problem.horizon), MOST_RUNS)
        if options.what == "wrong":
            worlds, runs = {world: departed(problem, own) for world, own in DEPARTURES[name].items()}, FEWEST_RUNS
        for world, truth in worlds.items():
            recorded.setdefault(name, {})[world] = result = measure(problem, truth, options.runs or runs)
            print(name, world, result, flush=True)
            RESULTS.write_text(json.dumps(recorded) + "\n")
    print(table(recorded))


if __name__ == "__main__":
    main()
