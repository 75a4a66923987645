"""Information against calls: the planner on an emulator of a gallery problem whose `observe` gives only samples.

    python benchmarks/emulator.py [NAME] [--calls 300 1000 ...] [--runs 40]
    python benchmarks/emulator.py [NAME] --draw      # only the picture, from the results so far

The information in the designs is the prior's entropy less the posterior's, both by the true likelihood. The coverage
is that of the emulated posterior's 90% intervals. Every method meets the same truths and the same noise.
"""

import argparse
import json
import time

from implicit import without_likelihood
from suite import ROOT, load

# isort: split
import torch
from matplotlib.figure import Figure

import lightning_vsoed as vsoed
from lightning_vsoed.seeding import seeded

RESULTS = ROOT / "benchmarks" / "results" / "emulator"
DRAWS = 1000


def measure(problem: vsoed.Problem, planner: vsoed.Planner | None, runs: int) -> dict:
    """Without a planner the designs are random."""
    model, designs, results = problem.models[0], torch.zeros(runs, 0, problem.design.size), torch.zeros(runs, 0, 1)
    with seeded("truths"):
        truth, others = model.sample(runs), model.sample(100_000)
    for stage in range(problem.horizon):
        with seeded("designs", stage):
            design = planner.design(designs, results) if planner else problem.design.random(designs.double())
        with seeded("noise", stage):
            (law,) = model.observe(truth, problem.design.named(design, torch.float32)).values()
            results = torch.cat([results, law.sample().view(runs, 1, 1)], 1)
        designs = torch.cat([designs, design.float()[:, None]], 1)
    with seeded("posteriors"):
        exact = vsoed.Planner(problem).posterior(designs, results)
        gained = exact.log_prob(exact.sample(DRAWS)).mean(0) - model.prior.log_prob(others, 100_000).mean()
        draws = (planner.posterior(designs, results) if planner else exact).sample(DRAWS)
    ranks = (draws < torch.stack(list(truth.values()), 1)).double().mean(0)
    held = ((ranks - 0.5).abs() < 0.45).double().mean()
    return {"mean": float(gained.mean()), "stderr": float(gained.std() / runs**0.5), "held": float(held), "runs": runs}


def draw(name: str, found: dict) -> None:
    figure = Figure(figsize=(7, 2.9), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    budgets = sorted(int(key) for key in found if key.isdigit())
    mean, error, held = ([found[str(calls)][key] for calls in budgets] for key in ("mean", "stderr", "held"))
    left.errorbar(budgets, mean, error, marker="o", label="emulator")
    for key, label, style in (("exact", "true likelihood", "--"), ("random", "random designs", ":")):
        left.axhline(found[key]["mean"], color="gray", linestyle=style, label=label)
    left.set(xscale="log", xlabel="calls", ylabel="information in the designs (nats)")
    left.legend(frameon=False, loc="center right")
    right.plot(budgets, [100 * share for share in held], marker="o")
    right.axhline(90, color="gray", linestyle="--")
    right.set(xlabel="calls", ylabel="coverage of 90% intervals (%)", ylim=(50, 101))
    for ax in (left, right):
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs" / "images" / f"emulator-{name}.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", nargs="?", default="pharmacokinetic")
    parser.add_argument("--calls", type=int, nargs="*", default=[300, 1000, 3000, 10_000, 30_000, 100_000])
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--draw", action="store_true")
    options = parser.parse_args()
    problem, path = load(options.name), RESULTS / f"{options.name}.json"
    found = json.loads(path.read_text()) if path.exists() else {}
    RESULTS.mkdir(exist_ok=True)
    for method in [] if options.draw else ["random", "exact", *options.calls]:
        start, planner = time.process_time(), vsoed.Planner(problem) if method == "exact" else None
        if isinstance(method, int):
            planner = vsoed.Planner(vsoed.emulate(without_likelihood(load(options.name)), method, progress=False))
        seconds = time.process_time() - start
        result = measure(problem, planner, options.runs) | {"seconds": seconds}
        found[str(method)] = {key: round(x, 3) for key, x in result.items()}
        print(method, found[str(method)], flush=True)
        path.write_text(json.dumps(found) + "\n")
    draw(options.name, found)
