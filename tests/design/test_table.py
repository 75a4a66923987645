"""The planner's table, against sums over a fine grid and against the particles."""

import math
import warnings

import numpy as np
import pytest
import torch
from planning import problem_of, runs
from torch.distributions import Bernoulli, Binomial, Categorical, Normal, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.inference.binary_residuals import is_unremarkable
from lightning_vsoed.problem.trajectories import History

RANGE = {"x": vsoed.Interval(-3, 3)}
GRID = torch.linspace(-7, 7, 4001).double()


def logit(p, d):
    return 2 * (d["x"] - p["a"])


LAWS = {
    "yes/no": lambda p, d: Bernoulli(logits=logit(p, d)),
    "counts": lambda p, d: Binomial(3, logits=logit(p, d)),
    "labels": lambda p, d: Categorical(logits=torch.stack([logit(p, d), -logit(p, d), 0 * logit(p, d) + 1], -1)),
}


def threshold(law="yes/no", design=RANGE, horizon=12, **more):
    return problem_of(lambda p, d: {"y": LAWS[law](p, d)}, design=design, horizon=horizon, **more)


def history_of(rows):
    table = torch.tensor(rows, dtype=torch.float64).view(1, -1, 2)
    return History(table[..., :1], table[..., 1:])


def exact_posterior(law, rows):
    terms = [LAWS[law]({"a": GRID}, {"x": x}).log_prob(torch.tensor(float(y))) for x, y in rows if not math.isnan(y)]
    return sum(terms, -GRID.square() / 2).softmax(0)


def exact_gain(law, weights, x):
    found = LAWS[law]({"a": GRID}, {"x": x})
    table = found.log_prob(found.enumerate_support()).exp()
    return float(torch.special.entr(table @ weights).sum() - torch.special.entr(table).sum(0) @ weights)


@pytest.mark.parametrize("law", LAWS)
def test_the_posterior_and_the_gains_are_exact_at_any_designs_and_with_a_lost_result(law):
    planner = vsoed.Planner(threshold(law))
    table = planner._table
    rows = [(table.designs[300, 0], 1), (0.123, 0), (2.0, math.nan), (table.designs[100, 0], 0), (1.5, 1)]
    (posterior,), weights = table.posteriors(history_of(rows)), exact_posterior(law, rows)
    for power in (1, 2):
        found = posterior.weights @ table.cells.draws[0, :, 0].numpy() ** power
        assert found == pytest.approx(float(weights @ GRID**power), abs=0.02)
    gains = [exact_gain(law, weights, x) for x in table.designs[::16, 0]]
    assert posterior.gains[::16] == pytest.approx(gains, abs=0.006)
    chosen = planner.propose(history_of(rows)).item()
    assert exact_gain(law, weights, chosen) > 0.995 * max(gains)


def test_a_history_has_one_design_live_from_rows_and_in_a_batch():
    problem = threshold()
    batch = runs(vsoed.Planner(problem), problem, 6)
    for designs, results in zip(batch.designs[..., 0].tolist(), batch.observations[..., 0].tolist(), strict=True):
        experiment = vsoed.Planner(problem).start()
        for design, result in zip(designs[:-1], results, strict=False):
            assert experiment.ask() == {"x": design}
            experiment.tell({"y": result})
        assert vsoed.Planner(problem).start(experiment.history).ask() == {"x": designs[-1]}


def test_a_decision_calls_neither_the_simulator_nor_the_particles():
    calls = []

    def observe(p, d):
        calls.append(1)
        return {"y": LAWS["yes/no"](p, d)}

    experiment = vsoed.Planner(problem_of(observe, design=RANGE, horizon=12)).start()
    calls.clear()
    for result in (1, 0, 0, 1, 0, 1):
        experiment.tell({"y": result})
        assert experiment.ask()
    assert not calls


def test_choices_are_not_repeated_even_if_written_rounded():
    values = [i / 3 for i in range(-4, 5)]
    planner = vsoed.Planner(threshold(design={"x": vsoed.Choice(values, repeats=False)}, horizon=9))
    assert planner._table is not None
    for designs in runs(planner, planner.problem, 4).designs[..., 0].tolist():
        assert sorted(designs) == values
    rounded = np.round(values[1:], 3).reshape(1, 8, 1)
    assert planner.design(rounded, rounded > 0).item() == values[0]


def test_the_constraints_hold():
    def observe(p, d):
        return {"y": Bernoulli(logits=p["a"] * (d["u"] + d["v"]))}

    space = {"u": vsoed.Interval(0, 1), "v": vsoed.Interval(0, 1)}
    problem = vsoed.Problem(vsoed.Model(observe, {"a": Normal(0.0, 1.0)}), space, 4, constraints=["u + v <= 1.2"])
    planner = vsoed.Planner(problem)
    assert planner._table is not None
    assert sum(planner.start().ask().values()) == pytest.approx(1.2, abs=0.01)


def sharp(horizon):
    return problem_of(
        lambda p, d: {"y": Bernoulli((p["a"] > d["x"]).float())}, {"a": Uniform(0.0, 1.0)}, horizon=horizon
    )


def test_a_problem_that_outruns_the_table_has_none():
    assert vsoed.Planner(sharp(4))._table is not None
    assert vsoed.Planner(sharp(16))._table is None


def test_the_particles_take_over_where_a_longer_run_outruns_the_table():
    experiment = vsoed.Planner(sharp(4)).start(horizon=16)
    while design := experiment.ask():
        experiment.tell({"y": design["x"] < 0.3141592})
    assert experiment.history[-1]["x"] == pytest.approx(0.3141592, abs=1e-4)


def test_a_batch_may_hold_histories_for_the_table_and_for_the_particles():
    planner = vsoed.Planner(sharp(4))
    designs = torch.tensor([[0.5, 0.25], [0.5, 0.4999]]).double()[..., None]
    history = History(designs, torch.tensor([[0.0, 1.0], [0.0, 1.0]]).double()[..., None])
    assert [own is None for own in planner._table.posteriors(history)] == [False, True]
    assert planner.propose(history)[:, 0].tolist() == [pytest.approx(0.375, abs=0.01), pytest.approx(0.49995, abs=2e-5)]


def test_a_surprising_result_is_named():
    steep = problem_of(lambda p, d: {"y": Bernoulli(logits=10 * (d["x"] - p["a"]))}, {"a": Uniform(-1.0, 1.0)}, RANGE)
    planner = vsoed.Planner(steep)
    assert planner._table is not None
    with pytest.warns(vsoed.VsOEDWarning, match="row 1: the model can hardly explain"):
        planner.start().tell({"y": 0}, design={"x": 3.0})


@pytest.mark.parametrize(
    "more",
    [{"cost": lambda d: d["x"].abs()}, {"nuisance": {"b": Normal(0.0, 1.0)}}],
    ids=["a cost", "a nuisance"],
)
def test_what_the_table_would_ignore_is_left_to_the_particles(more):
    assert vsoed.Planner(threshold(**more))._table is None


def test_tell_warns_of_a_drift_before_the_end():
    experiment, random = vsoed.Planner(threshold(horizon=80)).start(), np.random.default_rng(0)
    with pytest.warns(vsoed.VsOEDWarning, match="do not fit the model"):
        for stage in range(70):
            x = experiment.ask()["x"]
            experiment.tell({"y": random.random() < 1 / (1 + math.exp(2 * (3 * (stage > 35) - 1.5 - x)))})


def test_the_first_look_passes_most_right_models_and_no_clear_departure():
    random = np.random.default_rng(0)
    designs = random.uniform(-2, 2, (200, 60, 1))
    fitted, order = 1 / (1 + np.exp(-2 * designs[..., 0])), np.linspace(-1, 1, 60)

    def passed(chances):
        results = (random.random(fitted.shape) < chances).astype(float)
        return np.mean([is_unremarkable(*own) for own in zip(results, fitted, designs, strict=True)])

    with warnings.catch_warnings(action="error"):
        assert passed(fitted) > 0.85
        assert passed(0.5) < 0.02
        assert passed(1 / (1 + np.exp(-2 * designs[..., 0] - 4 * order))) < 0.02
        assert passed(1 / (1 + np.exp(-2 * designs[..., 0] - 3))) < 0.02
        assert not is_unremarkable(np.array([1.0, np.nan]), np.full(2, 0.5), np.zeros((2, 1)))
        assert is_unremarkable(np.ones(2), np.ones(2), np.zeros((2, 1)))
