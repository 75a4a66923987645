"""The paper's SIR case through the planner.

    python benchmarks/emulator_sir.py [--paths 3000] [--runs 100] [--greedy]

All counts come from one epidemic, whose number of susceptible people is hidden, so `emulate` refuses the case. Here it
is approximated by one in which a count depends on the last count alone, learned from a table of the true epidemics.
The planner then runs on fresh true epidemics. Its score is the variational bound with a normal fitted to each
posterior, which is a lower bound however good the approximation is.
"""

import argparse
import os
import time

os.environ["OMP_NUM_THREADS"] = "1"

import torch
from torch.distributions import MultivariateNormal

import lightning_vsoed as vsoed
from lightning_vsoed.cases.sir import END, PRIOR, observe, sir
from lightning_vsoed.simulation.bank import presimulate

CASE = sir()
MODEL = CASE.models[0]


def markov(p, design, history):
    raise NotImplementedError("It only declares what a count depends on. The table holds the runs.")


def table_of_runs(paths: int) -> dict:
    """Each epidemic is counted at random times, up to an end that is random too."""
    p, state = presimulate(MODEL, paths)
    times = torch.rand(paths, CASE.horizon).sort().values * END * (0.1 + 0.9 * torch.rand(paths, 1))
    counts = torch.stack([observe(p, {"time": own}, state)["infected"] for own in times.T], 1)
    columns = {name: x[:, None] for name, x in p.items()} | {"stage": torch.arange(CASE.horizon)}
    for name, values in (("time", times), ("infected", counts)):
        columns |= {name: values, f"last {name}": values.roll(1, 1)}  # not read at stage 0
    return {name: x.expand_as(times).flatten().numpy() for name, x in columns.items()}


def score(planner: vsoed.Planner, runs: int, random: bool) -> str:
    torch.manual_seed(1)
    p, state = presimulate(MODEL, runs)
    designs = counts = torch.zeros(runs, 0, 1)
    for _ in range(CASE.horizon):
        design = (CASE.design.random(designs) if random else planner.design(designs, counts)).float()
        count = observe(p, {"time": design[:, 0]}, state)["infected"]
        designs, counts = torch.cat([designs, design[:, None]], 1), torch.cat([counts, count[:, None, None]], 1)
    draws, truth = planner.posterior(designs, counts).sample(2000), torch.stack(list(p.values()), 1)
    fitted = MultivariateNormal(draws.mean(0), torch.stack([own.T.cov() for own in draws.unbind(1)]))
    bound = fitted.log_prob(truth) - MODEL.prior.log_prob(p, runs)
    held = (((draws < truth).double().mean(0) - 0.5).abs() < 0.45).double().mean(0)
    return (
        f"{bound.mean():.2f} ± {bound.std() / runs**0.5:.2f} nats; 90% intervals hold {held.numpy().round(2)}; "
        f"median times {designs[..., 0].median(0).values.numpy().round()}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--paths", type=int, default=3000)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--greedy", action="store_true", help="look one count ahead, which is much faster")
    options = parser.parse_args()
    torch.manual_seed(0)
    problem = vsoed.Problem(vsoed.Model(markov, PRIOR), {"time": vsoed.Times(0, END)}, CASE.horizon)
    fast = vsoed.emulate(problem, runs=table_of_runs(options.paths), progress=False)
    print(fast.accuracy, f"{time.process_time():.0f} s so far", sep="\n", flush=True)
    planner = vsoed.Planner(fast)
    planner.greedy = options.greedy
    for name in ("planner", "random"):
        print(f"{name}: {score(planner, options.runs, name == 'random')}", flush=True)
