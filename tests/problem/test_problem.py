"""Declaring a problem, its design spaces, the adapters and the checker."""

import math
import os
import traceback

import numpy as np
import problems
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import roll_out
from torch.distributions import Bernoulli, Normal, Poisson, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.problem.design import DesignSpace
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator

THETA, UNIT = {"theta": Normal(0.0, 1.0)}, {"d": vsoed.Interval(0, 1)}


def plain(p, design):
    return {"y": Normal(p["theta"] * design["d"], 1.0)}


def problem_of(observe=plain, prior=THETA, design=UNIT, horizon=3, cost=None, **declared):
    return vsoed.Problem(vsoed.Model(observe, prior, **declared), design, horizon, cost)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: vsoed.Interval(1, 1), "empty range"),
        (lambda: vsoed.Interval(0, math.inf), "finite"),
        (lambda: vsoed.Interval(0, 1, log=True), "above 0"),
        (lambda: vsoed.Moves(0, 1, 0.1, start=(2.0,)), "outside"),
        (lambda: vsoed.Choice(["a", " A"]), "twice"),
        (lambda: vsoed.Choice([1, "a"]), "all text"),
        (lambda: vsoed.Goal(parameters=0), "weights are zero"),
        (lambda: vsoed.Goal(model=-1), "0 or more"),
        (lambda: problem_of(horizon=0), "horizon is 0"),
        (lambda: problem_of(horizon=10**9), "10,000"),
        (lambda: problem_of(design={"d": (0, 1)}), "Interval"),
        (lambda: problem_of(design={"d": vsoed.Choice([1, 2], repeats=False)}), "too few"),
        (lambda: problem_of(design={"d": vsoed.Pair(0, 1)}), "even number"),
        (lambda: problem_of(prior={"theta": 1.0}), "torch distribution"),
        (lambda: problem_of(prior={"theta": scipy.stats.norm}), "frozen"),
        (lambda: problem_of(prior={"theta": Poisson(1e6)}), "more than 1,000 whole numbers"),
        (lambda: problem_of(nuisance=THETA), "both"),
        (lambda: problem_of(exchangeable=["theta", "thetta"]), 'Did you mean "theta"'),
        (lambda: problem_of(lambda p, design, time: {}), "may also ask for stage"),
        (lambda: problem_of(probability=0.5), "summing to 1"),
        (lambda: vsoed.VsOEDModule(problem_of(), goal={"model": 1}), "only one model"),
        (lambda: vsoed.VsOEDModule(problem_of(), actor={"knd": "x"}), "no setting knd"),
        (lambda: vsoed.VsOEDModule(problems.mixed(), actor={"kind": "deterministic"}), "cannot pick from a Choice"),
    ],
)
def test_a_bad_declaration_names_its_cause(declare, message):
    with pytest.raises(vsoed.InputError, match=message):
        declare()


@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.integers(-9, 9), st.floats(0.01, 100), st.integers(0, 2**16))
def test_designs_always_satisfy_their_space(low, span, exponent, wildness, seed):
    low, span = low * 10.0**exponent, span * 10.0**exponent
    high, limit = low + span, span / 7
    spaces = {
        "plain": vsoed.Interval(low, high),
        "log": vsoed.Interval(span, 1e4 * span, log=True),
        "even": vsoed.Times(low, high),
        "share": vsoed.Times(low, high, even=False),
        ("x", "y"): vsoed.Moves(low, high, limit, start=(low, high)),
        ("a", "b"): vsoed.Pair(low, high),
    }
    space, past = DesignSpace(spaces, 6), torch.zeros(8, 0, 8, dtype=torch.float64)
    with seeded(seed):
        for stage in range(6):
            design = (
                space.decode(wildness * torch.randn(8, space.action_size), past) if stage % 3 else space.random(past)
            )
            assert all(space.fault(design[i].tolist(), past[i].tolist()) is None for i in range(8))
            past = torch.cat([past, design[:, None]], 1)
    boxed = past[..., [0, 2, 3, 4, 5, 6, 7]]
    assert low <= boxed.min() and boxed.max() <= high
    assert span <= past[..., 1].min() and past[..., 1].max() <= 1e4 * span
    assert (past[..., 2:4].diff(dim=1) >= 0).all()
    start = torch.tensor([low, high], dtype=torch.float64).expand(8, 1, 2)
    assert past[..., 4:6].diff(dim=1, prepend=start).norm(dim=-1).max() <= limit * (1 + 1e-6)


def test_encoding_a_design_gives_it_back():
    space = DesignSpace(
        {"t": vsoed.Times(0, 9), ("a", "b", "c", "d"): vsoed.Pair(0, 5), "k": vsoed.Choice([1, 4, 9])}, 3
    )
    with seeded(0):
        past = space.random(torch.zeros(20, 0, 6, dtype=torch.float64))[:, None]
        design = space.random(past)
    torch.testing.assert_close(space.decode(space.encode(design, past), past), design)


def test_random_times_are_sorted_uniform_ones():
    designs = roll_out(problem_of(design={"d": vsoed.Times(0, 4)}), None, 4000).designs
    assert designs.mean(0).flatten().tolist() == pytest.approx([1, 2, 3], abs=0.05)


def test_a_simulator_gets_stage_history_and_a_lasting_state_and_no_gradient():
    weight = torch.ones((), requires_grad=True)

    def observe(p, design, stage, history, state):
        assert not torch.is_grad_enabled()
        state["total"] = state.get("total", 0) + design["d"] * weight
        p["theta"].zero_()
        return {
            "y": state["total"],
            "k": torch.full_like(design["d"], stage),
            "sum": history["d"].sum(1) + history["k"].sum(1),
        }

    batch = roll_out(problem_of(observe), [0.25], 5)
    assert batch.observations[0].tolist() == [[0.25, 0, 0], [0.5, 1, 0.25], [0.75, 2, 1.5]]
    assert (batch.parameters != 0).all()


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (lambda p, d: p["theta"], "must return a dict"),
        (lambda p, d: {"y": 1.0}, "first axis must be the batch"),
        (lambda p, d: {"y": "high"}, "returned a str"),
        (lambda p, d: {"y": p["theta"][:, None] * d["d"]}, "same at every stage"),
        (
            lambda p, d: {"y": p["theta"] / d["d"]},
            r'an infinity for "y" in \d+ of \d+ .* stage 0, first at theta=.*, d=0\.',
        ),
        (lambda p, d: {"y": Normal(p["theta"].log(), 1.0)}, r'NaN for "y" .* theta=-'),
        (lambda p, d: {"y": Poisson(p["theta"])}, r'NaN for "y" .* theta=-'),
        (lambda p, d: {"y": Bernoulli(logits=p["theta"].sqrt())}, r'NaN for "y" .* theta=-'),
        (lambda p, d: {"y": d["d"] + torch.randn(len(d["d"]))}, "do not depend on the parameters"),
        (lambda p, d: {"d": p["theta"]}, "names of their own"),
    ],
)
def test_the_checker_finds_a_broken_simulator(observe, message):
    with pytest.raises(vsoed.InputError, match=message):
        vsoed.check(problem_of(observe))


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (lambda: problem_of(prior=THETA | {"unused": Uniform(0.0, 1.0)}), "did not change with unused"),
        (lambda: problem_of(prior=THETA | {"b": Normal(0.0, 1.0)}, exchangeable=["theta", "b"]), "really exchangeable"),
        (lambda: problem_of(lambda p, d: {"y": np.random.default_rng().normal(p["theta"])}), "no seed controls"),
    ],
)
def test_the_checker_warns_of_what_is_doubtful(problem, message, recwarn):
    vsoed.check(problem())
    assert any(message in str(warning.message) for warning in recwarn)


def test_the_checker_passes_sound_problems_quietly(recwarn):
    assert "likelihood: explicit" in vsoed.check(problems.mixed())
    assert "likelihood: implicit" in vsoed.check(problems.banked())
    assert not [w for w in recwarn if w.category is vsoed.VsOEDWarning and "a second" not in str(w.message)]


def test_a_nan_in_the_middle_of_training_stops_it():
    calls = []

    def observe(p, design):
        calls.append(len(p["theta"]) == 64)
        return {"y": p["theta"] + (math.nan if sum(calls) > 4 else 0)}

    with pytest.raises(vsoed.SimulationError, match="64 of 64 simulations at stage 1"):
        problems.quick(problem_of(observe), 5, data={"batch_size": 16})


def test_numpy_simulators_and_scipy_priors():
    def observe(p, design, rng):
        assert p["theta"].dtype == design["d"].dtype == np.float64
        return {"y": rng.normal(p["theta"], 1e-3), "z": scipy.stats.norm(p["shares"][:, 0], 1e-3)}

    prior = {"theta": scipy.stats.gamma(3, loc=1), "shares": scipy.stats.dirichlet([1, 2, 3])}
    problem = problem_of(vsoed.from_numpy(observe), prior)
    batch = roll_out(problem, None, 2000)
    assert Simulator(problem).spec.models[0].parameters[0].low == (1.0,)
    assert batch.observations.equal(roll_out(problem, None, 2000).observations)
    torch.testing.assert_close(batch.observations[:, 0], batch.parameters[:, :2], atol=0.01, rtol=0)
    expected = prior["theta"].logpdf(batch.parameters[:, 0]) + prior["shares"].logpdf(batch.parameters[:, 1:].numpy().T)
    np.testing.assert_allclose(batch.log_prior, expected, rtol=1e-5, atol=1e-5)


def test_a_process_pool_gives_each_call_a_seed_of_its_own():
    def observe(p, design, rng, state):
        state["calls"] = state.get("calls", 0) + 1
        return {"y": [rng.normal(), np.random.normal(), p["theta"], state["calls"]], "process": os.getpid()}

    pooled, local = (roll_out(problem_of(vsoed.per_sample(observe, workers)), None, 30) for workers in (2, 0))
    assert pooled.observations[..., :4].equal(local.observations[..., :4])
    assert len(pooled.observations[..., :2].unique()) == 30 * 3 * 2
    assert pooled.observations[:, 0, 2].equal(pooled.parameters[:, 0])
    assert pooled.observations[0, :, 3].tolist() == [1, 2, 3]
    assert os.getpid() not in pooled.observations[..., 4]


@pytest.mark.parametrize("wrap", [lambda f: f, vsoed.from_numpy, lambda f: vsoed.per_sample(f, 2)])
def test_an_error_in_the_users_code_keeps_their_traceback(wrap):
    def my_simulator(p, design):
        raise ZeroDivisionError("mine")

    with pytest.raises(ZeroDivisionError, match="mine") as caught:
        vsoed.check(problem_of(wrap(my_simulator)))
    assert "in my_simulator" in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("wrap", [vsoed.from_numpy, lambda f: vsoed.per_sample(f, 0)])
def test_wrapped_simulators_get_the_history(wrap):
    def observe(p, design, history):
        return {"y": design["d"] + history["y"].sum(-1)}

    assert roll_out(problem_of(wrap(observe)), [0.5], 3).observations[0, :, 0].tolist() == [0.5, 1, 2]
