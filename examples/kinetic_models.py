"""Is a reaction of first or of second order? Long runs tell more, but they cost more.

python examples/kinetic_models.py [MINUTES]      or      vsoed fit --problem examples/kinetic_models.py
"""

import sys

import torch
from torch.distributions import LogNormal, Normal

import lightning_vsoed as vsoed


def first_order(p, design):
    return {"remaining": Normal(design["initial"] * torch.exp(-p["k"] * design["minutes"]), 0.05)}


def second_order(p, design):
    return {"remaining": Normal(design["initial"] / (1 + p["k"] * design["initial"] * design["minutes"]), 0.05)}


problem = vsoed.Problem(
    [
        vsoed.Model(first_order, prior={"k": LogNormal(-2.0, 1.0)}, name="first order"),
        vsoed.Model(second_order, prior={"k": LogNormal(-2.0, 1.0)}, name="second order"),
    ],
    design={"initial": vsoed.Interval(0.2, 2), "minutes": vsoed.Interval(0.5, 60, log=True)},
    horizon=3,
    cost=lambda design: 0.002 * design["minutes"],  # in nats: an hour is worth 0.12 of the 0.69 to be had
)

if __name__ == "__main__":
    policy = vsoed.train(problem, minutes=float(sys.argv[1]) if len(sys.argv) > 1 else 1, goal={"model": 1})
    experiment = policy.start()
    while (design := experiment.ask()) is not None:
        experiment.tell({"remaining": second_order({"k": torch.tensor(0.2)}, design)["remaining"].sample()})
        print(experiment.history[-1])
    print(experiment.posterior().summary())
