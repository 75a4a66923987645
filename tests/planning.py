"""Small problems for the planner, and runs of it."""

from torch.distributions import Normal

import lightning_vsoed as vsoed
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.designer import Proposal
from lightning_vsoed.simulation.simulator import Simulator

NORMAL = Normal(0.0, 1.0)
UNIT = {"x": vsoed.Interval(0, 1)}
LINE = vsoed.Model(lambda p, d: {"y": Normal(p["a"] + p["b"] * d["x"], 0.1)}, {"a": NORMAL, "b": NORMAL})


def problem_of(observe, prior=None, design=UNIT, horizon=3, cost=None, **more):
    return vsoed.Problem(vsoed.Model(observe, prior or {"a": NORMAL}, **more), design, horizon, cost)


def runs(advisor, problem, count):
    with seeded(0):
        return Simulator(problem).roll_out(lambda history: Proposal(advisor.propose(history)), count)


def charging(horizon=4):
    """A reading at once is faint. All earlier experiments spent on charging make it sharp."""

    def observe(p, d, stage, history):
        return {"y": Normal(p["a"] * (1 - d["x"]) * (0.5 + history["x"].sum(1) ** 3), 1.0)}

    return problem_of(observe, horizon=horizon)
