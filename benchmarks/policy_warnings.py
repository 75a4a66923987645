"""How often a policy warns: on its own runs, on runs with a wrong entry, and on designs that it never makes.

python benchmarks/policy_warnings.py [ITERATIONS]
"""

import sys
import warnings

import torch
from torch.distributions import LogNormal, Normal, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.problem.trajectories import History
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.designer import Proposal
from lightning_vsoed.simulation.simulator import Simulator

RUNS = 400


def observe(p, design):
    return {"signal": Normal(p["amplitude"] * torch.exp(-p["rate"] * design["time"]), 0.05)}


def main(iterations: int) -> None:
    model = vsoed.Model(observe, {"rate": LogNormal(0.0, 1.0), "amplitude": Uniform(0.5, 2.0)})
    problem = vsoed.Problem(model, {"time": vsoed.Interval(0, 10)}, horizon=5)
    policy, simulator = vsoed.train(problem, iterations=iterations, progress=False), Simulator(problem)
    warnings.simplefilter("ignore", vsoed.VsOEDWarning)

    def own(history):
        return Proposal(policy.propose(history).clone())

    cases = {  # the designer, and what is added to the last result
        "the policy's own": (own, 0),
        "its designs rounded to 0.1": (lambda history: Proposal(own(history).design.round(decimals=1)), 0),
        "its own, with the last result 1 too high": (own, 1),
        "random designs": (simulator.random, 0),
        "every time at 3": (lambda history: Proposal(torch.full((len(history), 1), 3.0).double()), 0),
    }
    print("| runs | warned | 90% intervals that hold the rate |\n|---|---|---|")
    for name, (designer, error) in cases.items():
        with seeded("doubts"):
            runs = simulator.roll_out(designer, RUNS)
            runs.observations[:, -1] += error
            rates = policy.posterior(runs.designs, runs.observations).sample(1000)[..., 0]
        held = ((rates < runs.parameters[:, 0]).double().mean(0) - 0.5).abs() <= 0.45
        history = History(runs.designs, runs.observations)
        warned = sum(bool(policy.diagnose(history[i : i + 1])) for i in range(RUNS))
        print(f"| {name} | {warned / RUNS:.1%} | {held.double().mean():.0%} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 120)
