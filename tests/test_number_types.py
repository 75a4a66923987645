"""NumPy's scalars as arguments, and float64 as torch's default, change nothing."""

import json

import numpy as np
import problems
import pytest
import torch
from lightning.pytorch import Trainer
from torch.distributions import Bernoulli, Categorical, Normal

import lightning_vsoed as vsoed

pytestmark = pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")
DATA = {"batch_size": 8, "batches": 1}


def as_numpy(value):
    """Every fraction in these tests is exact in float32."""
    if isinstance(value, dict):
        return {as_numpy(key): as_numpy(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(as_numpy, value))
    kinds = {bool: np.bool_, int: np.int64, float: np.float32, str: np.str_}
    return kinds.get(type(value), lambda x: x)(value)


def as_given(value):
    return value


def both_ways(run):
    """``run`` passes each argument through its own argument, and returns plain data."""
    assert json.dumps(run(as_numpy)) == json.dumps(run(as_given))


def answer(p, design):
    return {"y": Bernoulli(logits=p["a"] - sum(x.float() for x in design.values()))}


def problem_with(n, design=None, **options):
    model = vsoed.Model(answer, n({"a": Normal(0.0, 1.0)}), name=n("logistic"))
    return vsoed.Problem(model, n(design or {"x": vsoed.Interval(n(0), n(1.5))}), n(2), **n(options))


def saved(policy):
    policy.save("policy.safetensors")
    loaded = vsoed.Policy.load("policy.safetensors")
    return loaded.start().ask(), loaded.provenance.settings, loaded.provenance.seed


PROBLEMS = {
    "labels": lambda n: problem_with(n, labels={"y": ["no", "yes"]}, batch=1, constraints=["x <= 1"]),
    "log": lambda n: problem_with(n, {"x": vsoed.Interval(*n((0.5, 2, True)))}),
    "choice": lambda n: problem_with(
        n, {"x": vsoed.Choice(*n(([1, 2.5, 3], False))), "c": vsoed.Choice(n(["a", "b"]))}
    ),
    "times": lambda n: problem_with(n, {"t": vsoed.Times(*n((0, 2.0, False, 0.25)))}),
    "moves": lambda n: problem_with(n, {("x", "z"): vsoed.Moves(*n((0, 2.0, 0.5, (1.0, 1))))}),
    "pair": lambda n: problem_with(n, {("x", "z"): vsoed.Pair(*n((0, 2.0, 0.5)))}),
    "candidates": lambda n: problem_with(n, {"row": vsoed.Candidates(*n(({"dose": [1, 2.5, 3]}, False)))}),
    "models": lambda n: problems.two_models(n(0.25)),
    "bank": lambda n: problems.banked(n(640), n(1)),
    "angle": lambda n: vsoed.Problem(
        vsoed.Model(answer, {"a": vsoed.Angle(n(0), n(6.0))}), {"x": vsoed.Interval(0, 1)}, 2
    ),
    "case": lambda n: vsoed.cases.source(n([1, 2]), horizon=n(2), hints=n(True)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_declared_with_numpy_scalars_is_the_same_problem(name):
    both_ways(lambda n: saved(vsoed.VsOEDModule(PROBLEMS[name](n), **problems.SMALL).policy()))


def test_training_takes_numpy_scalars_and_its_checkpoint_opens(tmp_path):
    settings = problems.SMALL | {
        "minutes": 5.0,
        "iterations": 2,
        "progress": False,
        "devices": 1,
        "seed": 3,
        "entropy": 0.125,
        "bf16": False,
        "optimizer": {"actor_lr": 2**-10, "critic_steps": 2},
        "data": DATA | {"validation_trajectories": 4, "buffer_size": 32, "prefill": 8},
    }

    def run(n):
        folder, problem = tmp_path / n.__name__, problem_with(n)
        policy = vsoed.train(problem, folder=folder, goal=vsoed.Goal(parameters=n(2.0)), **n(settings))
        assert vsoed.VsOEDModule.load_from_checkpoint(folder / "last.ckpt", problem=problem).record.iterations == 2
        return saved(policy)

    both_ways(run)


def test_callbacks_take_numpy_scalars(tmp_path):
    def run(n):
        module = vsoed.VsOEDModule(problem_with(n), **n(problems.SMALL | {"goal": {"parameters": 1.0}}))
        callbacks = [
            vsoed.EtaSchedule(*n((0.5, 0.5))),
            vsoed.ExplorationDecay(*n((0.25, 0.5, False))),
            vsoed.ContrastiveEvaluation(*n(("spce", 16, 16))),
            vsoed.RunFiles(*n((60.0, 1))),
        ]
        data = vsoed.TrajectoryDataModule(**n(DATA | {"validation_trajectories": 4}))
        flags = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
        Trainer(callbacks=callbacks, max_steps=2, default_root_dir=tmp_path / n.__name__, **flags).fit(module, data)
        return saved(module.policy()), callbacks[2].scores

    both_ways(run)


def test_planning_and_live_experiments_take_numpy_scalars():
    def run(n):
        planner = vsoed.Planner(problem_with(n), **n({"goal": {"parameters": 1.0}, "particles": 128, "seed": 2}))
        experiment = planner.with_horizon(n(3)).start(until=n({"a": 0.125}))
        experiment.tell(n({"y": True}), n({"x": 0.5}))
        posterior = experiment.posterior()
        torch.manual_seed(0)
        shapes = posterior.sample(n(5), n(0)).shape, posterior.to_dict(n(8), n(0), chains=n(2))["a"].shape
        return experiment.ask(n(1)), experiment.history, posterior.summary(n(0.75))["parameters"], shapes

    both_ways(run)


def test_scores_take_numpy_scalars():
    policy = vsoed.VsOEDModule(problem_with(as_given), **problems.SMALL).policy()
    effort = {"measure": "spce", "trajectories": 8, "contrasts": 16, "seed": 1}
    both_ways(lambda n: vsoed.score(policy, problem_with(n), **n(effort | {"by_stage": True})))
    both_ways(
        lambda n: vsoed.evaluate(policy, problem_with(n), **n(effort | {"baselines": ["random"], "iterations": 1}))
    )


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def counted():
    def observe(p, design):
        assert torch.zeros(()).dtype == torch.float64  # the user's own code keeps the user's default
        return {"y": Normal(p["count"] * design["x"] + p["a"], 0.5)}

    prior = {"a": Normal(0.0, 1.0), "count": Categorical(torch.ones(3))}
    return vsoed.Problem(vsoed.Model(observe, prior), {"x": vsoed.Interval(0, 1)}, 2)


PAPER = {"encoder": {"kind": "padded"}, "posterior": {"kind": "bounded-mixture"}, "actor": {"kind": "deterministic"}}


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (problems.linear, {}),
        (problems.linear, {"encoder": {"grid": False}, "posterior": {"kind": "flow"}, "warm_start": 0.5}),
        (problems.linear, {"encoder": {"grid": False, "transitions": True}}),
        (problems.mixed, {}),
        (lambda: vsoed.cases.source([1, 2], horizon=2), PAPER),
        (counted, {}),
    ],
)
def test_a_run_under_float64_gives_a_policy_that_is_the_same_under_float32(float64, make, settings):
    problem = make()
    vsoed.train(problem, iterations=2, progress=False, data=DATA, **settings).save("policy.safetensors")
    runs, answers = problems.roll_out(problem, None, 3), []
    policy = vsoed.Policy.load("policy.safetensors")
    assert np.isfinite(vsoed.score(policy, problem, trajectories=4, contrasts=16)["information"]["mean"])
    assert vsoed.Planner(problem, policy, particles=128).start().ask().keys() == policy.start().ask().keys()
    assert torch.get_default_dtype() == torch.float64
    for dtype in (torch.float64, torch.float32):
        torch.set_default_dtype(dtype)
        answers.append(vsoed.Policy.load("policy.safetensors").design(runs.designs[:, :1], runs.observations[:, :1]))
    torch.testing.assert_close(*answers, atol=1e-5, rtol=1e-5)


def test_under_float64_a_policy_that_checks_its_results_trains_and_scores_rightly(float64):
    problem = problems.linear()
    policy = problems.quick(problem, 30, data={"batches": 2})
    experiment = policy.start()
    with pytest.warns(vsoed.VsOEDWarning):
        experiment.tell({"y": 40.0}, {"d": 0.01})
    exact = float(problems.linear_information(problems.roll_out(problem, policy, 500).designs).mean())
    for measure in ("spce", "adaptive"):
        found = vsoed.score(policy, problem, measure=measure, trajectories=300, contrasts=500)["information"]
        assert found["mean"] == pytest.approx(exact, abs=0.02 + 3 * found["stderr"])
