"""Generated problems with three to six parameters, a sharp or periodic likelihood, and one or two design variables.

    python benchmarks/family.py 0 1 2    # random designs, the planner and a policy on three of them

The recipes were tuned on the seeds 0 to 5. A policy's share is of the planner's lead over random designs.
"""

import argparse
import math
import os
import random

os.environ["OMP_NUM_THREADS"] = "1"

import torch
from torch.distributions import Bernoulli, Normal, Poisson, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.inference.likelihood import likelihoods_of
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator

SCORE_SEED = 1000  # no run has it
CONTRASTS = 20_000


def oscillation(rng: random.Random):
    """A damped cosine of unknown frequency. A second design variable sets the phase."""
    top = rng.uniform(3, 8)
    prior = {
        "frequency": Uniform(0.5, top),
        "log_decay": Normal(-1.0, 0.5),
        "contrast": Uniform(0.5, 1.0),
        "phase": Normal(0.0, 0.5),
        "offset": Uniform(-0.1, 0.1),
        "chirp": Normal(0.0, 0.05),
    }

    def signal(p, d):
        angle = 2 * math.pi * d["x"] * (p["frequency"] + p["chirp"] * d["x"]) + p["phase"] + d.get("z", 0)
        return 0.5 + p["offset"] + 0.38 * p["contrast"] * (-d["x"] * p["log_decay"].exp()).exp() * angle.cos()

    return prior, signal, vsoed.Interval(0.01, rng.uniform(10, 30) / top), vsoed.Interval(0, math.pi / 2)


def threshold(rng: random.Random):
    """A steep step. With a second design variable, its place is a curve."""
    steepness = rng.uniform(2, 3)
    prior = {
        "level": Uniform(-1.0, 1.0),
        "log_slope": Normal(steepness, 0.3),
        "tilt": Normal(0.0, 0.4),
        "bend": Normal(0.0, 0.3),
        "floor": Uniform(0.0, 0.1),
        "lapse": Uniform(0.0, 0.1),
    }

    def signal(p, d):
        z = d.get("z", 0.5)
        step = (p["log_slope"].exp() * (d["x"] - p["level"] - p["tilt"] * z - p["bend"] * z**2)).sigmoid()
        return 0.01 + p["floor"] + (0.98 - p["floor"] - p["lapse"]) * step

    return prior, signal, vsoed.Interval(-2, 2), vsoed.Interval(-1, 1)


def peak(rng: random.Random):
    """A narrow line on a background. With a second design variable, the line drifts."""
    prior = {
        "centre": Uniform(-1.0, 1.0),
        "height": Uniform(0.3, 0.7),
        "log_width": Normal(rng.uniform(-2.5, -1.8), 0.25),
        "drift": Normal(0.0, 0.15),
        "base": Uniform(0.1, 0.2),
        "slope": Uniform(-0.04, 0.04),
    }

    def signal(p, d):
        distance = (d["x"] - p["centre"] - p["drift"] * d.get("z", 0.5)) / p["log_width"].exp()
        return p["base"] + p["slope"] * d["x"] + p["height"] / (1 + distance**2)

    return prior, signal, vsoed.Interval(-1.5, 1.5), vsoed.Interval(-1, 1)


def generate(seed: int) -> tuple[str, vsoed.Problem]:
    """A description, and the problem. Parameters past the first few are held at their prior means."""
    rng, shape, variables = random.Random(seed), (oscillation, threshold, peak)[seed % 3], 1 + seed % 2
    prior, signal, *spaces = shape(rng)
    unknown = dict(list(prior.items())[: rng.randint(3, 6)])
    known = {name: own.mean for name, own in prior.items()}
    noise = "yes/no" if shape is threshold else rng.choice(["normal", "counts"])
    scale, horizon = rng.uniform(0.08, 0.16), rng.randint(15, 30)

    def observe(p, design):
        level = signal(known | p, design)
        if noise == "yes/no":
            return {"y": Bernoulli(level)}
        return {"y": Normal(level, scale) if noise == "normal" else Poisson((1 + level) * 1.5 / scale**2)}

    design = dict(zip("xz"[:variables], spaces, strict=False))
    designs = "1 design variable" if variables == 1 else "2 design variables"
    words = f"{shape.__name__}, {noise}, {len(unknown)} parameters, {designs}, {horizon} experiments"
    return words, vsoed.Problem(vsoed.Model(observe, unknown), design, horizon)


def information(problem: vsoed.Problem, advisor, runs: int) -> torch.Tensor:
    """Of each run: the divergence of the posterior from the prior, on the truth and ``CONTRASTS`` draws.

    Its mean is sPCE. Every method meets the same truths and draws.
    """
    simulator = Simulator(problem)
    likelihood = likelihoods_of(simulator)[0]
    with seeded(SCORE_SEED), torch.no_grad():
        others = likelihood.prior_draws(CONTRASTS)
        batch = simulator.roll_out(advisor.designer() if advisor else simulator.random, runs)
        gains = []
        for run in batch.split(1):
            draws = torch.cat([run.parameters, others])[None]
            weights = likelihood.log_prob(draws, run.history()).softmax(1)
            gains.append(math.log(CONTRASTS + 1) - torch.special.entr(weights).sum())
    return torch.stack(gains)


def with_error(values: torch.Tensor) -> str:
    return f"{values.mean():.2f} ± {values.std() / len(values) ** 0.5:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("seeds", nargs="+", type=int)
    parser.add_argument("--iterations", type=int, default=0, help="of training; with 0 the policy is untrained")
    parser.add_argument("--runs", type=int, default=100)
    options = parser.parse_args()
    print("| seed | problem | recipe | random | planner | policy | its share |\n" + "|---" * 7 + "|")
    for seed in options.seeds:
        words, problem = generate(seed)
        module = vsoed.VsOEDModule(problem)
        trained = options.iterations and vsoed.train(problem, iterations=options.iterations, progress=False)
        advisors = None, vsoed.Planner(problem), trained or module.policy()
        blind, planner, policy = found = [information(problem, advisor, options.runs) for advisor in advisors]
        share = (policy - blind).mean() / (planner - blind).mean()
        error = (policy - blind - share * (planner - blind)).std() / options.runs**0.5 / (planner - blind).mean()
        cells = [seed, words, module.algorithm.recipe.name, *map(with_error, found), f"{share:.0%} ± {100 * error:.0f}"]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
