"""What training returns is not behind the protocol that it started from, or a design that it has scored."""

import math
import sys
from pathlib import Path

import problems
import pytest
import torch
from torch.distributions import Normal

import lightning_vsoed as vsoed
from lightning_vsoed.simulation.simulator import Simulator
from lightning_vsoed.training.record import RunRecord
from lightning_vsoed.workflows import closing

NOISE = 0.1
STUCK = {"actor": {"kind": "deterministic"}, "optimizer": {"actor_lr": 0}}  # it stays near the middle of the range
ENDS = [{"x": 0.0}, {"x": 1.0}, {"x": 1.0}]


def blind(explicit=True, space=None, power=9):
    """A linear model whose slope shows only near the ends of the range."""

    def observe(p, d):
        law = Normal(p["a"] * (2 * d["x"] - 1) ** power, NOISE)
        return {"y": law if explicit else law.sample()}

    return vsoed.Problem(vsoed.Model(observe, {"a": Normal(0.0, 1.0)}), {"x": space or vsoed.Interval(0, 1)}, 3)


def information(rows):
    return math.log1p(sum((2 * row["x"] - 1) ** 18 for row in rows) / NOISE**2) / 2


def designs_of(policy, problem):
    return Simulator(problem).roll_out(policy.designer(), 8).designs[..., 0]


def test_a_policy_that_is_behind_gives_way_to_the_fixed_design(monkeypatch):
    monkeypatch.setattr(closing, "CHECKED_AFTER_EXPERIMENTS", 0)
    with pytest.warns(vsoed.VsOEDWarning, match="worse than the fixed design.*gives the rows of a fixed design"):
        policy = vsoed.train(blind(), iterations=1, folder="run", progress=False, **STUCK)
    assert information(policy.fixed_design) == pytest.approx(information(ENDS))
    saved = vsoed.Policy.load("run/policy.safetensors")
    assert designs_of(saved, blind()).tolist() == [[row["x"] for row in policy.fixed_design]] * 8


def test_the_command_keeps_the_fixed_design_too(cli, monkeypatch):
    monkeypatch.setattr(closing, "CHECKED_AFTER_EXPERIMENTS", 0)
    flags = "--model.actor.kind deterministic --model.optimizer.actor_lr 0 --trainer.max_steps 1 --trainer.logger false"
    flags += " --data.validation_trajectories 100 --trainer.default_root_dir run"
    status, printed, error = cli("fit", "--problem", f"{__file__}:blind", *flags.split())
    assert status == 0 and "gives the rows of a fixed design" in printed, error
    policy = vsoed.Policy.load("run/policy.safetensors")
    recorded = policy.provenance.scores["fit"]["information"]
    assert recorded["mean"] == pytest.approx(information(policy.fixed_design), abs=3.5 * recorded["stderr"])


def test_a_sequence_that_random_designs_beat_is_not_kept(monkeypatch):
    middle = torch.full((3, 1), 0.5, dtype=torch.float64)
    monkeypatch.setattr(closing, "quick_design", lambda *_: (middle, -math.inf))
    policy = vsoed.VsOEDModule(blind(), **problems.SMALL | STUCK).policy()
    check = closing.ClosingCheck.brief(policy, Simulator(blind()))
    random = check.comparison["scores"]["random"]["information"]
    assert check.comparison["behind"] == ["random"]
    assert information(check.better().policy.fixed_design) > random["mean"] - 3.5 * random["stderr"] > 0


@pytest.mark.parametrize("explicit", [True, False])
def test_a_policy_does_not_end_below_its_protocol_and_has_a_posterior_for_it(explicit):
    with pytest.warns(vsoed.VsOEDWarning, match="did not clearly improve on the protocol"):
        policy = problems.quick(blind(explicit), 30, start=ENDS, warm_start=0, data={"batch_size": 32}, **STUCK)
    assert policy.fixed_design == ENDS
    bound = vsoed.score(policy, blind(explicit), measure="variational", trajectories=1000)["information"]
    assert information(ENDS) / 3 < bound["mean"] < information(ENDS) + 3 * bound["stderr"]
    assert policy.design([[[1.0]]], [[[0.3]]]).tolist() == [[0.0]]  # the row that was passed over
    assert 0 <= vsoed.Planner(blind(), policy).start().ask()["x"] <= 1 if explicit else policy.start().ask() == ENDS[0]


def test_a_policy_that_is_clearly_above_its_protocol_keeps_its_actor():
    problem = blind(power=1)
    policy = problems.quick(problem, 2, start=vsoed.Protocol(problem, [{"x": 0.5}] * 3), encoder={"grid": True})
    assert policy.fixed_design is None and (2 * designs_of(policy, problem) - 1).abs().mean() > 0.3


@pytest.mark.parametrize("space", [vsoed.Interval(0, 1), vsoed.Times(0, 1, min_gap=0.05)])
def test_the_actor_begins_by_imitating_the_protocol(space):
    problem, rows = blind(space=space), torch.tensor([[0.2], [0.25], [0.8]], dtype=torch.float64)
    settings = {"encoder": {"grid": False, "width": 16}, "optimizer": {"actor_lr": 0.003}, "warm_start": 1}
    module = vsoed.VsOEDModule(problem, **problems.SMALL | settings | {"actor": {"hidden": [64], "modes": 1}})
    module.algorithm.start = rows
    problems.fit(module, max_steps=25)
    module.agent.temperature.zero_()
    assert (designs_of(module.policy(), problem) - rows.T).abs().mean() < 0.06  # the middle is 0.28 away


def test_a_wrong_protocol_is_refused_before_training():
    with pytest.raises(vsoed.InputError, match="row 2"):
        vsoed.train(blind(), minutes=60, start=[{"x": 0}, {"x": 7}, {"x": 1}], folder="run")
    assert not Path("run").exists()


def test_the_clock_decides_on_the_comparison_only_if_it_was_the_budget(monkeypatch):
    monkeypatch.setattr(closing, "CHECKED_AFTER_EXPERIMENTS", 100_000)
    counted = {"max_iterations": 5, "iterations": 5}
    assert not closing.is_checked(RunRecord(**counted, seconds=1e4, trajectories=100), 10)
    assert closing.is_checked(RunRecord(**counted, seconds=0.1, trajectories=10_000), 10)
    assert closing.is_checked(RunRecord(max_seconds=60, seconds=60, trajectories=100), 10)
    assert not closing.is_checked(RunRecord(max_seconds=60, seconds=59, trajectories=10_000), 10)


def pushed():
    def observe(p, design, stage, history):
        x = history["x"][:, -1] if stage else torch.zeros_like(p["a"])
        return {"x": Normal(0.8 * x + design["push"] + 0.05 * p["a"] * x, 0.2)}

    return vsoed.Problem(vsoed.Model(observe, {"a": Normal(0.0, 1.0)}), {"push": vsoed.Interval(-1, 1)}, 4)


@pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")
@pytest.mark.parametrize(
    ("make", "settings", "searched"), [(pushed, {}, True), (pushed, {"iterations": 1}, False), (blind, {}, False)]
)
def test_a_dynamical_system_is_held_against_a_protocol_of_its_own(make, settings, searched, monkeypatch):
    """The actor cannot learn, and the search has one cycle however busy the machine is."""
    training, allowed = sys.modules[vsoed.train.__module__], []

    def search(problem, minutes, **options):
        allowed.append(minutes)
        return vsoed.optimize_protocol(problem, 60, cycles=1, **options)

    monkeypatch.setattr(training, "SEARCH_MINUTES", (0.0, 5.0))
    monkeypatch.setattr(training, "optimize_protocol", search)
    policy = vsoed.train(make(), minutes=0.01, progress=False, **STUCK | settings)
    assert allowed == pytest.approx([0.004] * searched)
    assert (policy.fixed_design is not None) == searched
    if searched:  # the state grows fastest under pushes of one sign, and the last push comes too late to matter
        assert abs(sum(row["push"] for row in policy.fixed_design[:3])) > 2.9
