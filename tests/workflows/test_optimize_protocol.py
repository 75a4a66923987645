"""The search for a protocol, on problems whose best fixed designs are known."""

import itertools
import math
from collections import Counter

import problems
import pytest
import torch
from planning import LINE, NORMAL, UNIT, charging, problem_of
from torch.distributions import Bernoulli, Categorical, Normal, Uniform

import lightning_vsoed as vsoed

BOTH_WAYS = {"x": vsoed.Interval(-1, 1)}


def best(problem, cycles=1, **options):
    """The cycles end the search, and not the clock."""
    return vsoed.optimize_protocol(problem, minutes=60, cycles=cycles, progress=False, **options)


def column(protocol, name="x"):
    return [row[name] for row in protocol.rows]


def peaks(design, horizon, **more):
    """One unknown is seen at t = 2 and another at t = 8."""

    def observe(p, d):
        early, late = ((-((d["t"] - peak) ** 2) / 2).exp() for peak in (2, 8))
        return {"y": Normal(p["a"] * early + p["b"] * late, 0.1)}

    return problem_of(observe, {"a": NORMAL, "b": NORMAL}, {"t": design}, horizon, **more)


def test_box_and_lucas_two_step_reaction():
    def observe(p, d):
        a, b, t = p["a"], p["b"], d["t"]
        return {"y": Normal(a / (a - b) * ((-b * t).exp() - (-a * t).exp()), 1e-4)}

    prior = {"a": Normal(0.7, 0.007), "b": Normal(0.2, 0.002)}
    found = best(problem_of(observe, prior, {"t": vsoed.Interval(0, 20)}, 2), cycles=None)
    assert column(found, "t") == pytest.approx([1.229, 6.858], rel=0.01)


def test_michaelis_menten_has_half_its_runs_at_each_of_two_concentrations():
    def observe(p, d):
        return {"y": Normal(p["top"] * d["x"] / (p["half"] + d["x"]), 0.01)}

    prior = {"top": Normal(100.0, 1.0), "half": Normal(50.0, 0.5)}
    counts = Counter(column(best(problem_of(observe, prior, {"x": vsoed.Interval(0, 400)}, 8), 2)))
    assert list(counts) == pytest.approx([50 * 400 / (2 * 50 + 400), 400], rel=0.02) and set(counts.values()) == {4}


def test_a_quadratic_has_a_third_of_its_runs_at_each_end_and_in_the_middle():
    def observe(p, d):
        return {"y": Normal(p["a"] + p["b"] * d["x"] + p["c"] * d["x"] ** 2, 0.01)}

    assert column(best(problem_of(observe, dict.fromkeys("abc", NORMAL), BOTH_WAYS, 9), 2)) == [-1, 0, 1] * 3


def test_long_times_that_alias_a_frequency_do_not_win():
    """By the Fisher information the longest time is best, though its result fits ten frequencies."""
    problem = problem_of(
        lambda p, d: {"y": Normal((p["w"] * d["x"]).cos(), 0.05)},
        {"w": Uniform(0.0, 1.0)},
        {"x": vsoed.Interval(0, 30)},
        2,
    )
    grid = (torch.arange(1000) + 0.5) / 1000
    means = (grid[:, None] * torch.tensor(column(best(problem)))).cos()
    noise = 0.05 * torch.randn(means.shape, generator=torch.Generator().manual_seed(0))
    table = Normal(means, 0.05).log_prob((means + noise)[:, None]).sum(-1)
    assert float(table.log_softmax(1).diagonal().mean()) + math.log(1000) > 3.6  # twice at 30 gives 2.6


def test_it_measures_what_the_goal_is_about():
    def observe(p, d):
        return {"y": Normal(d["x"] * p["b"] + (1 - d["x"]) * p["a"], 0.1)}

    both = problem_of(observe, {"a": NORMAL, "b": NORMAL}, horizon=2, predict=lambda p: {"z": 3 * p["b"]})
    assert column(best(both)) == [0, 1]
    assert column(best(both, goal={"prediction": 1})) == pytest.approx([1, 1], abs=0.02)
    assert column(best(problem_of(observe, nuisance={"b": NORMAL}, horizon=2))) == pytest.approx([0, 0], abs=0.02)


def test_it_tells_models_apart_where_they_differ():
    def model(bump):
        return vsoed.Model(lambda p, d: {"y": Normal(p["a"] + bump * d["x"] * (1 - d["x"]), 0.3)}, {"a": NORMAL})

    low, high = sorted(
        column(best(vsoed.Problem([model(0), model(3)], UNIT, 2), goal={"model": 1})), key=lambda x: x * (1 - x)
    )
    assert low in (0, 1) and high == pytest.approx(0.5, abs=0.12)


def test_two_questions_about_a_whole_number_cut_its_range_in_thirds():
    def observe(p, d):
        return {"y": Bernoulli((p["day"] >= d["x"]).float())}

    problem = problem_of(observe, {"day": Categorical(torch.ones(9))}, {"x": vsoed.Choice(range(9))}, 2)
    assert column(best(problem)) == [3, 6]


def test_it_keeps_clear_of_a_detection_limit():
    """Without the limit the best time is 1 / rate = 1. The signal falls to the limit at 0.51."""

    def observe(p, d):
        return {"y": vsoed.Censored(Normal(10 * (-p["rate"] * d["x"]).exp(), 0.01), below=6.0)}

    problem = problem_of(observe, {"rate": Normal(1.0, 0.02)}, {"x": vsoed.Interval(0, 10)}, 2)
    assert column(best(problem)) == pytest.approx([0.48, 0.48], abs=0.03)


def test_it_weighs_the_cost():
    """log(1 + 100 x^2) / 2 - 2 x peaks at 0.479."""
    problem = problem_of(lambda p, d: {"y": Normal(p["a"] * d["x"], 0.1)}, horizon=1, cost=lambda d: 2 * d["x"])
    assert column(best(problem)) == pytest.approx([0.479], abs=0.01)


def test_one_table_serves_every_context():
    def observe(p, d, context):
        return {"y": Normal(p["a"] * (-((d["x"] - 0.2 - 0.6 * context["kind"]) ** 2) / 0.02).exp(), 0.1)}

    problem = vsoed.Problem(vsoed.Model(observe, {"a": NORMAL}), UNIT, 2, context={"kind": Bernoulli(0.5)})
    assert column(best(problem)) == pytest.approx([0.2, 0.8], abs=0.03)


def test_a_mixture_is_measured_at_its_corners_and_adds_up():
    def observe(p, d):
        return {"y": Normal(sum(p[name.upper()] * d[name] for name in "abc"), 0.1)}

    model, design = vsoed.Model(observe, dict.fromkeys("ABC", NORMAL)), {("a", "b", "c"): vsoed.Interval(0, 1)}
    rows = best(vsoed.Problem(model, design, 3, constraints=["a + b + c == 1", "a <= 0.65"])).rows
    assert [sum(row.values()) for row in rows] == pytest.approx([1] * 3, abs=1e-12)
    assert [max(row[name] for row in rows) for name in "abc"] == [0.65, 1, 1]


def test_candidates_without_repeats_are_the_best_set():
    places = [-1.0, -0.9, -0.5, -0.1, 0.3, 0.4, 0.8, 0.95]
    items = vsoed.Candidates({"name": list("abcdefgh"), "x": places}, repeats=False)

    def determinant(chosen):
        x = torch.tensor([[1, places[i]] for i in chosen])
        return float((torch.eye(2) + x.T @ x / 0.01).det())

    exact = max(itertools.combinations(range(8), 4), key=determinant)
    assert column(best(vsoed.Problem(LINE, {"item": items}, 4)), "item") == ["abcdefgh"[i] for i in exact]


def test_times_rise_and_keep_their_gap():
    assert column(best(peaks(vsoed.Times(0, 10, min_gap=0.5), 4)), "t") == pytest.approx(
        [1.75, 2.25, 7.75, 8.25], abs=0.06
    )


def test_it_prepares_a_move_and_walks_to_a_place_out_of_reach():
    assert column(best(charging())) == [1, 1, 1, 0]
    moves = {"x": vsoed.Moves(0, 1, max_distance=0.2, start=(0.3,))}
    problem = problem_of(lambda p, d: {"y": Normal(p["a"] * d["x"], 0.3)}, design=moves)
    assert column(best(problem)) == [0.5, 0.7, 0.9]


@pytest.mark.parametrize("design", [vsoed.Interval(0, 10), vsoed.Times(0, 10, min_gap=1)])
def test_kept_rows_stay_and_the_others_make_up_for_them(design):
    times = column(best(peaks(design, 3), keep=[{"t": 8.123}, {"t": 5}]), "t")
    assert sorted(times) == pytest.approx([2, 5, 8.123], abs=0.05) and {5, 8.123} < set(times)


def test_a_free_time_makes_way_for_a_kept_one():
    problem = problem_of(lambda p, d: {"y": Normal(p["a"] * d["t"], 1.0)}, design={"t": vsoed.Times(0, 10, min_gap=2)})
    assert column(best(problem, start=[1, 4, 9], keep=[2]), "t") == [5, 7, 9]


def test_results_in_hand_move_the_rest_of_the_plan():
    """The best time for a decay is 1 / rate, and the first result says that the rate is 2."""
    problem = problem_of(
        lambda p, d: {"y": Normal((-p["rate"] * d["t"]).exp(), 0.01)},
        {"rate": Uniform(0.1, 3.0)},
        {"t": vsoed.Interval(0, 10)},
    )
    done = [{"t": 1.0, "y": math.exp(-2)}]
    found = best(problem, keep=done)
    assert column(found, "t") == pytest.approx([1, 0.5, 0.5], abs=0.03)
    assert found.start(done).ask() == found.rows[1]


def test_a_start_that_cannot_be_beaten_comes_back_as_it_was():
    problem = vsoed.Problem(LINE, BOTH_WAYS, 4)
    assert column(best(problem, start=[1, 1, -1, -1])) == [1, 1, -1, -1]
    assert column(best(problem, start=[0.5, 0.1, -1, -1])) == [-1, 1, -1, 1]


@pytest.mark.parametrize("design", [vsoed.Interval(-1, 1), vsoed.Times(-1, 1, min_gap=0.01)])
def test_checks_go_between_the_informative_rows(design):
    found = best(vsoed.Problem(LINE, {"x": design}, 8), checks=0.25)
    inner = [row for row, x in enumerate(column(found)) if abs(x) < 0.9]
    assert len(inner) == 2 and inner == [row for row in range(8) if found.is_check(row)]


def test_a_seed_fixes_the_protocol_and_torchs_stream_is_left_alone():
    before = torch.get_rng_state()
    assert best(problems.mixed(), seed=3).rows == best(problems.mixed(), seed=3).rows
    assert torch.get_rng_state().equal(before)


def test_with_no_time_it_still_gives_a_protocol():
    assert len(vsoed.optimize_protocol(peaks(vsoed.Times(0, 10), 4), minutes=1e-9, progress=False).rows) == 4


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (problems.bisection(), {}, r"needs a likelihood.*emulate"),
        (vsoed.Problem(LINE, UNIT, 2), {"minutes": 0}, "minutes is 0"),
        (vsoed.Problem(LINE, UNIT, 2), {"keep": [{"x": 0}] * 3}, "keep has 3 rows"),
        (vsoed.Problem(LINE, UNIT, 2), {"keep": [{"x": 7}]}, "row 1: x is 7"),
        (vsoed.Problem(LINE, UNIT, 2), {"start": [0, 1], "keep": [2]}, "index in keep is 2"),
        (vsoed.Problem(LINE, UNIT, 2), {"start": [0]}, "has 1 experiments"),
    ],
)
def test_refusals(problem, options, message):
    with pytest.raises(vsoed.InputError, match=message):
        vsoed.optimize_protocol(problem, **options)
