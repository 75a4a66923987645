"""The planner with constraints, candidates, context, batches, lost readings and other priors: known answers."""

import math

import pytest
import torch
from planning import LINE, NORMAL, UNIT, problem_of, runs
from torch.distributions import Bernoulli, Categorical, MultivariateNormal, Normal, Uniform, VonMises

import lightning_vsoed as vsoed
from lightning_vsoed.problem.trajectories import History
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.designer import Proposal
from lightning_vsoed.simulation.simulator import Simulator


def draws_after(planner, xs, ys, count=4000):
    xs, ys = (torch.tensor(x, dtype=torch.float64).view(1, -1, 1) for x in (xs, ys))
    with seeded(0):
        return planner.believe(History(xs, ys)).sample("parameters", 0, count)[0]


@pytest.mark.parametrize("batch", [1, 3, 6])
def test_a_linear_mixture_is_best_measured_at_its_corners(batch):
    def observe(p, d):
        return {"y": Normal(sum(p[name.upper()] * d[name] for name in "abc"), 0.1)}

    model, design = vsoed.Model(observe, dict.fromkeys("ABC", NORMAL)), {("a", "b", "c"): vsoed.Interval(0, 1)}
    problem = vsoed.Problem(model, design, 6, constraints=["a + b + c == 1"], batch=batch)
    designs = runs(vsoed.Planner(problem), problem, 1).designs[0]
    assert designs.sum(1) == pytest.approx(torch.ones(6), abs=1e-9) and designs.amax(1).min() > 0.97
    assert designs.sum(0) == pytest.approx(torch.full((3,), 2.0), abs=0.1)


def test_two_experiments_on_a_line_are_its_ends_and_the_same_alone():
    problem = vsoed.Problem(LINE, {"x": vsoed.Interval(-1, 1)}, 4, batch=2)
    batch = runs(vsoed.Planner(problem), problem, 3)
    assert batch.designs.view(6, 2).sort().values == pytest.approx(torch.tensor([[-1.0, 1.0]] * 6), abs=0.03)
    assert vsoed.Planner(problem).propose(batch[2:].history().before(3, 2)).equal(batch.designs[2:, 3])


def test_two_questions_at_once_cut_in_thirds():
    model = vsoed.Model(lambda p, d: {"y": Bernoulli((p["a"] > d["x"]).float())}, {"a": Uniform(0.0, 1.0)})
    problem = vsoed.Problem(model, UNIT, 2, batch=2)
    designs = runs(vsoed.Planner(problem), problem, 1).designs.flatten().sort().values
    assert designs.tolist() == pytest.approx([1 / 3, 2 / 3], abs=0.06)


def test_times_keep_their_gap_and_leave_room():
    problem = problem_of(lambda p, d: {"y": Normal(p["a"] * d["t"], 1.0)}, design={"t": vsoed.Times(0, 10, min_gap=2)})
    assert runs(vsoed.Planner(problem), problem, 1).designs.flatten().tolist() == pytest.approx([6, 8, 10], abs=0.15)


def test_of_thousands_of_items_it_asks_one_of_the_very_best():
    with seeded(0):
        slope, place = 0.5 + 2 * torch.rand(5000), 6 * torch.rand(5000) - 3
    items = vsoed.Candidates({"slope": slope.tolist(), "place": place.tolist()}, repeats=False)

    def observe(p, d):
        return {"right": Bernoulli(logits=d["slope"] * (p["a"] - d["place"]))}

    problem, grid = problem_of(observe, design={"item": items}), torch.linspace(-5, 5, 201)
    asked = runs(vsoed.Planner(problem), problem, 1).designs.flatten().long()
    given, weights = Bernoulli(logits=slope[:, None] * (grid - place[:, None])), NORMAL.log_prob(grid).softmax(0)
    gains = Bernoulli(given.probs @ weights).entropy() - given.entropy() @ weights
    assert len(asked.unique()) == 3 and gains[asked[0]] > gains.max() - 0.003


def test_the_context_reaches_the_design_the_cost_and_the_prediction():
    model = vsoed.Model(
        lambda p, d, context: {"y": Normal(p["a"] * (-((d["x"] - context["weight"] / 100) ** 2) / 0.02).exp(), 0.1)},
        {"a": NORMAL},
        predict=lambda p, context: {"z": p["a"] + context["weight"]},
    )
    problem = vsoed.Problem(
        model,
        UNIT,
        2,
        lambda d, context: d["x"] * (context["weight"] > 95) * 99,
        context={"weight": Uniform(0.0, 99.0)},
    )
    planner, weights = vsoed.Planner(problem), torch.tensor([[30.0], [80.0], [98.0]]).double()
    designs = planner.propose(History(*torch.zeros(2, 3, 0, 1).double(), weights))
    assert designs.flatten().tolist() == pytest.approx([0.3, 0.8, 0], abs=0.02)
    with seeded(0):
        beliefs = planner.believe(History(designs[:, None], torch.tensor([1.0, 1, 0]).double().view(3, 1, 1), weights))
        assert beliefs.sample("prediction", 0, 2000).mean(1).flatten().tolist() == pytest.approx([31, 81, 98], abs=0.1)


def test_a_failed_run_changes_nothing():
    planner = vsoed.Planner(vsoed.Problem(LINE, UNIT, 5))
    with_gaps = draws_after(planner, [0.5, 0, 0.3, 1, 1], [math.nan, 1, math.nan, 2, math.nan])
    assert with_gaps.equal(draws_after(planner, [0, 1], [1, 2]))


@pytest.mark.parametrize("reads", [lambda y: y, lambda y: (y > 0).float()])
def test_intervals_hold_with_a_fifth_of_the_results_lost(reads):
    def observe(p, d, stage, history):
        return {"y": Normal(p["a"] * (d["x"] + (reads(history["y"][:, -1]) if stage else 0)), 0.3)}

    problem = problem_of(observe, {"a": Uniform(-1.0, 1.0)}, horizon=4)
    planner, simulator = vsoed.Planner(problem, particles=256), Simulator(problem)
    with seeded(0):
        batch = simulator.roll_out(simulator.random, 400, lost=0.2)
        low, high = (
            planner.believe(batch.history())
            .sample("parameters", 0, 400)
            .quantile(torch.tensor([0.05, 0.95]).double(), 1)
        )
        planned = simulator.roll_out(lambda history: Proposal(planner.propose(history)), 3, lost=0.5)
    assert float(((low < batch.parameters) & (batch.parameters < high)).float().mean()) == pytest.approx(0.9, abs=0.04)
    assert planned.observations.isnan().any() and planned.designs.isfinite().all()


def test_draws_of_a_known_normal_give_that_normals_posterior():
    prior = MultivariateNormal(torch.tensor([1.0, -1.0]), torch.tensor([[1.0, 0.8], [0.8, 1.0]]))
    with seeded(0):
        table = dict(zip("ab", prior.sample((8000,)).T.tolist(), strict=True))
    model = vsoed.Model(lambda p, d: {"y": Normal(p["a"], 0.5)}, vsoed.Samples(table))
    draws = draws_after(vsoed.Planner(vsoed.Problem(model, UNIT, 2)), [0.5], [3.0])
    assert draws.mean(0).tolist() == pytest.approx([2.6, 0.28], abs=0.06)
    assert draws.T.cov().flatten().tolist() == pytest.approx([0.2, 0.16, 0.16, 0.488], abs=0.04)


def test_the_day_of_a_change_is_found_beside_its_size():
    def observe(p, d):
        return {"y": Normal(p["size"] * (d["x"] >= p["day"]), 0.3)}

    prior = {"day": Categorical(torch.ones(16)), "size": Normal(2.0, 0.5)}
    planner = vsoed.Planner(problem_of(observe, prior, {"x": vsoed.Choice(range(16))}, 8))
    xs, ys = torch.tensor([3.0, 7.0, 12.0]), torch.tensor([0.1, 0.9, 1.8])
    after = (xs >= torch.arange(16)[:, None]).float()
    exact = MultivariateNormal(2 * after, after[:, None] * after[..., None] / 4 + 0.09 * torch.eye(3)).log_prob(ys)
    days = draws_after(planner, xs.tolist(), ys.tolist())[:, 0]
    assert days.long().bincount(minlength=16) / len(days) == pytest.approx(exact.softmax(0), abs=0.03)
    experiment = planner.start()
    while design := experiment.ask():
        experiment.tell({"y": 2.0 * (design["x"] >= 11)})
    with seeded(0):
        assert (experiment.posterior().sample(100)[:, 0] == 11).all()


def test_a_phase_at_the_seam_has_its_von_mises_posterior():
    problem = problem_of(lambda p, d: {"y": VonMises(p["a"], 50.0)}, {"a": VonMises(0.0, 1.0)})
    draws = draws_after(vsoed.Planner(problem), [0.5], [math.pi])[:, 0]
    assert draws.abs().max() <= math.pi and float((draws > 0).float().mean()) == pytest.approx(0.5, abs=0.06)
    assert float(draws.sin().std()) == pytest.approx(49**-0.5, rel=0.06)
