"""A psychometric staircase: which of 21 contrasts to show next, to find a person's threshold.

python examples/staircase.py [MINUTES]      or      vsoed fit --problem examples/staircase.py
"""

import sys

import torch
from torch.distributions import Bernoulli, LogNormal, Uniform

import lightning_vsoed as vsoed


def observe(p, design):
    seen = torch.sigmoid((design["contrast_db"] - p["threshold"]) / p["spread"])
    return {"seen": Bernoulli(p["lapse"] + (1 - 2 * p["lapse"]) * seen)}


problem = vsoed.Problem(
    vsoed.Model(
        observe,
        prior={"threshold": Uniform(-35.0, -5.0)},
        nuisance={"spread": LogNormal(0.3, 0.4), "lapse": Uniform(0.0, 0.04)},
    ),
    design={"contrast_db": vsoed.Choice(range(-40, 1, 2))},
    horizon=12,
)

if __name__ == "__main__":
    policy = vsoed.train(problem, minutes=float(sys.argv[1]) if len(sys.argv) > 1 else 1)
    experiment = policy.start()
    person = {"threshold": torch.tensor(-13.0), "spread": 1.5, "lapse": 0.02}
    while (design := experiment.ask()) is not None:
        experiment.tell({"seen": observe(person, design)["seen"].sample()})
        print(experiment.history[-1])
    print(experiment.posterior().summary())
