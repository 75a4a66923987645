"""Whole runs on a GPU, or else on the simulated device. ``test_device.py`` gives them a process of their own."""

import problems
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from processes import assert_identical
from torch.distributions import Normal

import lightning_vsoed as vsoed

if REAL := torch.cuda.is_available():
    DEVICE = torch.device("cuda", 0)
else:
    import simulated_gpu
    from simulated_gpu import DEVICE

pytestmark = pytest.mark.filterwarnings("error:The problem's functions fail")
simulated = pytest.mark.skipif(REAL, reason="only the simulated device counts waits, and repeats itself to the bit")
UNIT, PRIOR, WEIGHTS = {"x": vsoed.Interval(0, 1)}, {"a": Normal(0.0, 1.0)}, torch.tensor([1.0, 2.0])


def line(p, d):
    return {"y": Normal(p["a"] * d["x"], 0.1)}


def rule(p):
    return {"x": (p["a"][:, None] * WEIGHTS).sum(1).sigmoid()}


def trainer(*callbacks, **flags):
    hardware = {"accelerator": "cuda", "devices": 1} if REAL else simulated_gpu.trainer_flags()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "num_sanity_val_steps": 0}
    scoring = vsoed.ContrastiveEvaluation(validation_contrasts=1500, contrasts=1500)
    return Trainer(callbacks=[scoring, *callbacks], enable_model_summary=False, **hardware | quiet | flags)


def data(**sizes):
    return vsoed.TrajectoryDataModule(**{"batch_size": 8, "batches": 1, "validation_trajectories": 4} | sizes)


def small(problem, iterations=3, **settings):
    return vsoed.VsOEDModule(problem, **problems.SMALL | {"iterations": iterations, "warm_start": 0.5} | settings)


def fit_and_validate(module):
    run = trainer(max_steps=module.iterations)
    run.fit(module, datamodule=data())
    assert module.record.iterations == module.iterations and not module.record.skipped_steps
    assert run.callback_metrics["validation/utility"].isfinite()
    assert module.policy().provenance.iterations == module.iterations
    return run


@simulated
def test_the_simulated_device_refuses_what_cuda_refuses():
    x = torch.ones(2, device=DEVICE)
    for mixed in (lambda: x + WEIGHTS, lambda: torch.cat([x, WEIGHTS]), lambda: WEIGHTS[x > 0], x.numpy):
        with pytest.raises((RuntimeError, TypeError), match="device"):
            mixed()
    assert (x * torch.tensor(3.0))[torch.tensor([1])].tolist() == [3.0]


def test_the_adaptive_bound_scores_a_module_on_the_device():
    run = trainer()
    run.callbacks[0].measure = "adaptive"
    (found,) = run.validate(small(problems.linear()), data(), verbose=False)
    assert 0 < found["validation/adaptive"] < 2  # the best designs teach 1.1


@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (problems.mixed, {}),
        (lambda: vsoed.Problem(vsoed.Model(line, PRIOR, warm_start=rule), UNIT, 2), {}),
        (problems.banked, {"actor": {"kind": "deterministic"}, "posterior": {"kind": "flow"}}),
        (problems.two_models, {"encoder": {"kind": "padded"}, "posterior": {"kind": "bounded-mixture"}}),
        (lambda: vsoed.cases.source([1, 2], horizon=2), {"encoder": {"width": 64}}),
        (lambda: vsoed.cases.ces(horizon=2), {}),
        (lambda: vsoed.cases.plume(horizon=2), {}),
    ],
)
def test_a_fit_with_validation_stays_on_the_device(problem, settings):
    module = small(problem(), **settings)
    fit_and_validate(module)
    assert not module.simulator.on_cpu


@simulated
def test_a_run_resumes_on_the_device_bit_for_bit():
    class Stop(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            trainer.should_stop |= trainer.global_step == 2

    modules = [small(problems.linear(), 4, actor={"kind": "deterministic"}) for _ in range(3)]
    flags = {"max_steps": 4, "limit_val_batches": 0, "default_root_dir": "run"}
    trainer(**flags).fit(modules[0], datamodule=data())
    trainer(Stop(), vsoed.RunFiles(), **flags).fit(modules[1], datamodule=data())
    trainer(vsoed.RunFiles(), **flags).fit(modules[2], datamodule=data(), ckpt_path="run/last.ckpt")
    assert [module.record.iterations for module in modules] == [4, 2, 4]
    assert_identical(modules[0].state_dict(), modules[2].state_dict())
    assert vsoed.Policy.load("run/policy.safetensors").start().ask() == modules[0].policy().start().ask()


def test_scores_on_the_device_are_the_exact_ones():
    module, rollouts = small(problems.linear()), data(test_trajectories=200)
    (scores,) = trainer().test(module, datamodule=rollouts, verbose=False)
    (batch,) = trainer().predict(module, datamodule=rollouts)
    exact = float(problems.linear_information(batch["designs"]).mean())
    assert scores["test/spce"] == pytest.approx(exact, abs=3 * scores["test/spce_stderr"])
    assert scores["test/spce_stderr"] < exact / 5


@pytest.mark.parametrize(
    ("observe", "hints", "cost"),
    [
        (lambda p, d: {"y": Normal((p["a"] * d["x"])[:, None] * WEIGHTS, 0.1)}, {}, None),
        (lambda p, d: line(p, d) | {"blank": Normal(0.0, 1.0)}, {}, None),
        (lambda p, d: {"y": p["a"].numpy() * d["x"].numpy()}, {}, None),
        (line, {"log_likelihood_bound": lambda p: (0 * p["a"][:, None] + WEIGHTS).sum(1)}, None),
        (line, {}, lambda d: (d["x"][:, None] * WEIGHTS).sum(1)),
    ],
    ids=["constant", "plain numbers", "numpy", "bound", "cost"],
)
def test_functions_that_fail_on_the_device_run_on_the_cpu_with_a_note(observe, hints, cost):
    problem = vsoed.Problem(vsoed.Model(observe, PRIOR, **hints), UNIT, 2, cost)
    with pytest.warns(vsoed.VsOEDWarning, match="so they run on the CPU"):
        assert "simulated on the CPU" in vsoed.check(problem, device=DEVICE)
    with pytest.warns(vsoed.VsOEDWarning, match="so they run on the CPU"):
        fit_and_validate(small(problem))


@simulated
def test_an_update_never_makes_the_host_wait():
    """The figures in docs/clusters.md."""
    waits = {"rollouts": [], "update": []}

    class Count(Callback):
        def on_train_batch_start(self, *_):
            waits["rollouts"].append(simulated_gpu.waits.total())
            simulated_gpu.waits.clear()

        def on_train_batch_end(self, *_):
            waits["update"].append(simulated_gpu.waits.total())
            simulated_gpu.waits.clear()

    for batches in (1, 3):
        module = small(vsoed.cases.source(horizon=3), warm_start=0)
        trainer(Count(), max_steps=3, limit_val_batches=0).fit(module, datamodule=data(batches=batches))
    assert waits["update"][1] == waits["update"][4] < 20  # so all are the iteration's end, and none a batch's
    assert waits["rollouts"][1] == waits["rollouts"][4] <= 5 + 4 + 3


@pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")
@pytest.mark.parametrize("make", [lambda problem: problems.quick(problem, 1), vsoed.Planner])
def test_an_advisor_takes_tensors_on_the_device_and_answers_there(make):
    advisor = make(vsoed.Problem(vsoed.Model(line, PRIOR), UNIT, 3, context={"weight": Normal(1.0, 0.1)}))
    on_cpu = torch.tensor([[[0.5]]]), torch.tensor([[[0.2]]]), torch.tensor([[1.1]])
    moved, values = [x.to(DEVICE) for x in on_cpu], torch.tensor([[0.4]])
    design, density = advisor.design(*moved), advisor.posterior(*moved).log_prob(values.to(DEVICE))
    assert design.device == density.device == DEVICE
    assert design.cpu().equal(advisor.design(*on_cpu))
    assert density.cpu().equal(advisor.posterior(*on_cpu).log_prob(values))
    experiment = advisor.start(context={"weight": moved[2][0, 0]})
    experiment.tell({"y": moved[1][0, 0, 0]}, {"x": moved[0][0, 0, 0]})
    assert experiment.history == [pytest.approx({"weight": 1.1, "x": 0.5, "y": 0.2})]


def test_priors_and_outcomes_on_the_device_are_moved_for_the_planner():
    def observe(p, d):
        return {"y": Normal((p["a"] * d["x"]).to(DEVICE), torch.tensor(0.5, device=DEVICE))}

    prior = {"a": Normal(torch.zeros((), device=DEVICE), torch.ones((), device=DEVICE))}
    experiment = vsoed.Planner(vsoed.Problem(vsoed.Model(observe, prior), UNIT, 2)).start()
    experiment.tell({"y": torch.tensor(1.0, device=DEVICE)}, {"x": 1})
    assert experiment.posterior().summary()["parameters"]["a"]["mean"] == pytest.approx(0.8, abs=0.03)
    assert experiment.ask()["x"] > 0.9


def test_a_constant_on_the_device_is_named_as_the_cause():
    weights = WEIGHTS.to(DEVICE)
    model = vsoed.Model(lambda p, d: {"y": Normal((p["a"] * d["x"])[:, None] * weights, 0.1)}, PRIOR)
    with pytest.raises(vsoed.SimulationError, match=r"observe\(\) uses a tensor that lies on a GPU"):
        vsoed.Planner(vsoed.Problem(model, UNIT, 2))
