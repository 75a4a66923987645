"""Policies for real experiments, against answers that are known without this code."""

import math

import pytest
import torch
from problems import linear, quick, roll_out
from torch.distributions import Categorical, Normal, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.networks.agent import Follower
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator

pytestmark = pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")
THETA = {"theta": Normal(0.0, 1.0)}


def line(horizon, batch):
    prior = {"level": Normal(0.0, 1.0), "slope": Normal(0.0, 1.0)}
    model = vsoed.Model(lambda p, d: {"y": Normal(p["level"] + p["slope"] * d["x"], 0.2)}, prior)
    return vsoed.Problem(model, {"x": vsoed.Interval(-1, 1)}, horizon, batch=batch)


def test_two_experiments_chosen_jointly_for_a_line_are_the_two_ends():
    designs = sorted(
        design["x"] for design in quick(line(2, 2), 50, rewards={"expected": True}, warm_start=0).start().ask(2)
    )
    assert designs == pytest.approx([-1, 1], abs=0.1)


def test_a_round_never_sees_its_own_results_and_trains_as_it_is_deployed():
    problem = line(7, 3)
    agent = vsoed.VsOEDModule(problem).policy().agent
    with seeded(0):
        batch = Simulator(problem).roll_out(Follower(agent), 5)
    before = agent.belief.assess(batch).state.features
    for k in range(7):
        state, _ = Follower(agent).state(batch.history().before(k, 3))
        torch.testing.assert_close(state.features[:, 0], before[:, k], atol=1e-4, rtol=1e-3)
    batch.observations[:, 3:6] += 1
    after = agent.belief.assess(batch).state.features
    assert after[:, :6].equal(before[:, :6]) and not after[:, 6].equal(before[:, 6])


def test_the_first_design_follows_the_context():
    def observe(p, design, context):
        return {"y": Normal(p["theta"] * (-((design["d"] - context["weight"] / 100) ** 2) / 0.08).exp(), 0.5)}

    context = {"weight": Uniform(20.0, 80.0)}
    policy = quick(
        vsoed.Problem(vsoed.Model(observe, THETA), {"d": vsoed.Interval(0, 1)}, 1, context=context),
        50,
        rewards={"expected": True},
        warm_start=0,
    )
    for weight in (30, 70):
        assert policy.start(context={"weight": weight}).ask()["d"] == pytest.approx(weight / 100, abs=0.12)


def test_the_actor_finds_the_best_of_thousands_of_rows_by_their_columns():
    table = dict(zip("ab", torch.rand(2, 3000, generator=torch.Generator().manual_seed(0)).tolist(), strict=True))

    def sensitivity(a, b):
        return (-((a - 0.7) ** 2 + (b - 0.2) ** 2) / 0.2).exp()

    model = vsoed.Model(lambda p, d: {"y": Normal(p["theta"] * sensitivity(d["a"], d["b"]), 0.5)}, THETA)
    problem = vsoed.Problem(model, {"row": vsoed.Candidates(table, repeats=False)}, 2)
    rows = roll_out(problem, quick(problem, 40), 100).designs[..., 0].long()
    assert (rows[:, 0] != rows[:, 1]).all()
    assert sensitivity(*(torch.tensor(table[name])[rows] for name in "ab")).mean() > 0.85  # of all rows: 0.38


def test_a_constrained_policy_reaches_the_best_corner():
    model = vsoed.Model(lambda p, d: {"y": Normal(p["theta"] * (d["a"] + 3 * d["b"] + d["c"] / 2), 1.0)}, THETA)
    problem = vsoed.Problem(model, {("a", "b", "c"): vsoed.Interval(0, 1)}, 1, constraints=["a + b + c == 1"])
    design = quick(problem, 40).start().ask()
    assert sum(design.values()) == pytest.approx(1, abs=1e-9) and design["b"] > 0.95


@pytest.mark.parametrize("grid", [False, True])
def test_lost_readings_add_nothing_and_intervals_keep_their_coverage(grid):
    problem = linear(4)
    policy = quick(problem, 5 if grid else 60, encoder={"grid": grid})
    with seeded(0):
        runs = Simulator(problem).roll_out(Follower(policy.agent), 2000, lost=0.2)
        drawn = policy.believe(runs.history()).sample("parameters", 0, 500)[..., 0]
    low, high = drawn.quantile(torch.tensor([0.05, 0.95]).double(), 1)
    assert float(((low < runs.parameters[:, 0]) & (runs.parameters[:, 0] < high)).double().mean()) == pytest.approx(
        0.9, abs=0.03
    )
    experiment = policy.start()
    experiment.tell({"y": 0.8})
    before = experiment.posterior().summary()["parameters"]["theta"]
    experiment.tell(None)
    after = experiment.posterior().summary()["parameters"]["theta"]
    assert (after["mean"], after["sd"]) == pytest.approx((before["mean"], before["sd"]), abs=0.06)


def test_a_policy_trained_without_lost_readings_refuses_them():
    with pytest.raises(vsoed.InputError, match="trained"):
        quick(linear(), 1, lost=0).start().tell(None)


def test_a_discrete_unknown_beside_a_continuous_one():
    chances, shifts = torch.tensor([0.5, 0.3, 0.2]), torch.tensor([0.0, 3.0, -1.5])

    def observe(p, design):
        return {"y": Normal(shifts[p["kind"]] + p["theta"] + 0 * design["d"], 0.5)}

    problem = vsoed.Problem(
        vsoed.Model(observe, {"kind": Categorical(chances)} | THETA), {"d": vsoed.Interval(0, 1)}, 1
    )
    posterior = quick(problem, 90).posterior([[[0.5]]], [[[-1.0]]])
    exact = chances * Normal(shifts, math.hypot(1, 0.5)).log_prob(torch.tensor(-1.0)).exp()
    with seeded(0):
        drawn = posterior.sample(20_000)[:, 0]
    shares = drawn[:, 0].long().bincount(minlength=3) / 20_000
    assert drawn[:, 0].unique().tolist()[0] == 0 and drawn[:, 0].equal(drawn[:, 0].round())
    torch.testing.assert_close(shares, exact / exact.sum(), atol=0.06, rtol=0)
    assert float(drawn[drawn[:, 0] == 2, 1].mean()) == pytest.approx(0.8 * 0.5, abs=0.15)
    values = torch.cartesian_prod(torch.tensor([0, 0.5, 1, 2]), torch.linspace(-8, 8, 1601))
    mass = posterior.log_prob(values[:, None]).exp().view(4, -1).sum(1) * 0.01
    torch.testing.assert_close(mass.float(), torch.tensor([shares[0], 0, *shares[1:]]), atol=0.015, rtol=0)
