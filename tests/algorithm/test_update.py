"""The parts of the update, against naive computations."""

import copy
import dataclasses
import warnings

import problems
import pytest
import torch
from lightning.pytorch import Callback
from problems import SMALL, fit, linear, roll_out

import lightning_vsoed as vsoed
from lightning_vsoed.algorithm import compiling
from lightning_vsoed.algorithm.optimizer import GuardedAdam
from lightning_vsoed.algorithm.replay import ReplayBuffer
from lightning_vsoed.algorithm.rewards import critic_targets, information_rewards
from lightning_vsoed.algorithm.settings import RewardSettings, Settings
from lightning_vsoed.algorithm.vsoed import VsOED
from lightning_vsoed.networks.layers import Hidden
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator


@pytest.mark.parametrize("encoder", ["attention", "padded"])
def test_incremental_rewards_sum_to_the_terminal_reward(encoder):
    problem = vsoed.cases.source(sources=[1, 2], horizon=4)
    rewards = {"smoothing": 0, "clip": None}
    module = vsoed.VsOEDModule(problem, {"model": 1, "parameters": 0.5}, {"kind": encoder}, rewards=rewards)
    batch = roll_out(problem, None, 32)
    assessment = module.agent.belief.assess(batch)
    incremental = module.algorithm.rewards(batch, assessment)
    module.algorithm.settings = dataclasses.replace(module.settings, rewards=RewardSettings(kind="terminal"))
    terminal = module.algorithm.rewards(batch, assessment)
    log_q = assessment.log_q
    by_hand = log_q["model"][:, -1] - torch.tensor(0.5).log() + 0.5 * (log_q["parameters"][:, -1] - batch.log_prior)
    assert (terminal[:, :-1] == 0).all()
    torch.testing.assert_close(terminal[:, -1], by_hand)
    torch.testing.assert_close(incremental.sum(1), by_hand, atol=1e-4, rtol=1e-4)


def test_smoothed_rewards_are_blended_and_clipped():
    gain, negative_entropy = torch.tensor([[9.0, 1.0, 31.0]]), torch.tensor([[5.0, 8.0, 8.0]])
    assert information_rewards(gain, negative_entropy, 2, RewardSettings()).tolist() == [[2.0, 8.0]]


@pytest.mark.parametrize("eta", [0.0, 0.5, 1.0])
@pytest.mark.parametrize(("discount", "trace"), [(1.0, 0.0), (0.9, 0.0), (0.9, 0.5), (0.0, 0.5)])
def test_critic_targets_equal_a_naive_loop(eta, discount, trace):
    rewards, values = torch.randn(2, 3, 6, generator=torch.Generator().manual_seed(0))
    expected = torch.zeros(3, 6)
    for row in range(3):
        bootstrapped = 0.0
        for k in reversed(range(6)):
            following = values[row, k + 1] if k < 5 else 0.0
            bootstrapped = rewards[row, k] + discount * ((1 - trace) * following + trace * bootstrapped)
            monte_carlo = sum(discount ** (t - k) * rewards[row, t] for t in range(k, 6))
            expected[row, k] = eta * bootstrapped + (1 - eta) * monte_carlo
    torch.testing.assert_close(critic_targets(rewards, values, discount, trace, eta), expected)


def test_the_buffer_keeps_the_newest_and_favours_them_linearly():
    batch = roll_out(linear(), None, 7)
    batch.model = torch.arange(7)
    buffer = ReplayBuffer(4)
    buffer.add(batch[:3])
    memory = buffer.store.designs.data_ptr()
    buffer.add(batch[3:])
    assert buffer.store.designs.data_ptr() == memory
    assert buffer.contents().model.tolist() == [3, 4, 5, 6]
    with seeded(0):
        shares = buffer.sample(40_000).model.bincount()[3:] / 40_000
    torch.testing.assert_close(shares, torch.tensor([1, 3, 5, 7]) / 16, atol=0.01, rtol=0)


def test_muon_steps_as_torchs_does():
    if not hasattr(torch.optim, "Muon"):
        pytest.skip("this torch has no Muon")
    with seeded(0):
        ours, x = torch.nn.Sequential(Hidden(70, 100), Hidden(100, 64)), torch.randn(200, 70)
    theirs, start = copy.deepcopy(ours), copy.deepcopy(ours)
    optimizer = GuardedAdam(ours, 0.99, muon=True, bf16=True)
    optimizer.set_rates(0.0, 0.01)
    reference = torch.optim.Muon([layer.weight for layer in theirs], 0.01, weight_decay=0.01)
    for _ in range(3):
        loss = ours(x).square().mean()
        loss.backward()
        optimizer.descend(loss, None)
        reference.zero_grad()
        theirs(x).square().mean().backward()
        reference.step()
    for a, b, before in zip(ours, theirs, start, strict=True):
        assert (a.weight - b.weight).norm() < 0.1 * (b.weight - before.weight).norm()


def test_learned_offsets_move_each_stage_by_its_own_step_and_are_learned():
    module = vsoed.VsOEDModule(linear(horizon=200), **SMALL | {"actor": {"learned_offsets": 0.7}}, warm_start=0)
    agent, actor = module.agent, module.agent.actor
    batch = roll_out(linear(horizon=200), None, 3)
    inputs = agent.belief.assess(batch).state, agent.reach, agent.space.allowed_by_stage(batch.designs)
    plain = copy.deepcopy(actor)
    plain.learned_offsets = None
    steps = (actor(*inputs).mean - plain(*inputs).mean).detach()
    torch.testing.assert_close(steps, steps[:1, :, :1].expand_as(steps))
    assert float(steps[0, :, 0].std()) == pytest.approx(0.7, abs=0.1)
    before = actor.learned_offsets.rows.clone()
    fit(module, max_steps=1, data={"batch_size": 4, "batches": 1})
    assert (actor.learned_offsets.rows != before).all()


def test_chunks_give_the_whole_batchs_gradient():
    batch, gradients = roll_out(linear(), None, 50), []
    for chunk in (None, 16):
        module = vsoed.VsOEDModule(linear(), **SMALL, optimizer={"chunk": chunk})
        module.algorithm.posterior_gradient(batch)
        gradients.append([p.grad for p in module.agent.belief.parameters()])
    torch.testing.assert_close(*gradients, atol=1e-5, rtol=1e-3)


def test_schedules_follow_the_run_and_steps_count_iterations():
    seen = []

    class Watch(Callback):
        def on_train_batch_start(self, trainer, *_):
            self.rate = trainer.optimizers[2].param_groups[0]["lr"]

        def on_train_batch_end(self, trainer, module, *_):
            logged = trainer.callback_metrics
            seen.append([float(logged["schedule/eta"]), float(logged["schedule/exploration"]), self.rate])

    module = vsoed.VsOEDModule(linear(), iterations=8, optimizer={"decay": 0.5, "actor_lr": 0.01})
    trainer = fit(module, vsoed.EtaSchedule(0, 0.5), vsoed.ExplorationDecay(0.2, 0.5), Watch(), max_steps=4)
    assert trainer.global_step == module.record.iterations == 4
    assert len(trainer.optimizers) == 3
    expected = [[min(1, k / 2), 0.2 * 0.25**k, 0.01 * 0.25**k] for k in range(4)]
    torch.testing.assert_close(torch.tensor(seen), torch.tensor(expected))


@pytest.mark.parametrize(("flags", "count"), [({}, 3), ({"max_steps": 7}, 7), ({"max_epochs": 2}, 6)])
def test_the_budget(flags, count):
    module = vsoed.VsOEDModule(linear(), **SMALL, iterations=3)
    fit(module, **flags)
    assert (module.record.iterations, module.record.progress) == (count, 1)


def test_the_actors_loss_leaves_the_critic_alone_and_targets_follow():
    rates = {"critic_lr": 0, "actor_lr": 0.1}
    module = vsoed.VsOEDModule(linear(), actor={"kind": "deterministic"}, optimizer=rates)
    before = copy.deepcopy(module.agent.actor)
    fit(module, max_steps=1, data={"batches": 1})
    assert all(p.grad is None for p in module.learner.parameters())
    for old, new, target in zip(
        *(x.parameters() for x in (before, module.agent.actor, module.learner.target_actor)), strict=True
    ):
        assert not old.equal(new)
        torch.testing.assert_close(target, 0.9 * old + 0.1 * new)


@pytest.mark.parametrize("warm_start", [0.0, 0.5])
@pytest.mark.parametrize(
    ("actor", "rule"),
    [("stochastic", "declared"), ("stochastic", "detected"), ("stochastic", "learned"), ("deterministic", "declared")],
)
def test_exploration_and_the_warm_start_never_see_the_truth(actor, rule, warm_start):
    """The same noise with other parameters must give the same first design, and the rule must be in use."""
    problem = vsoed.cases.source(horizon=2, hints=rule == "declared")
    module = vsoed.VsOEDModule(problem, actor={"kind": actor}, warm_start=warm_start, detect_hints=rule == "detected")
    module.algorithm.exploration = 0.1
    assert module.algorithm.warm == bool(warm_start)
    runs = []
    for truth in (1, 2):
        explorer = module.algorithm.explorer(64)

        def designer(history, explorer=explorer):
            with seeded("design"):
                return explorer(history)

        with seeded(truth):
            runs.append(module.simulator.roll_out(designer, 64))
    assert not runs[0].parameters.equal(runs[1].parameters)
    assert runs[0].designs[:, 0].equal(runs[1].designs[:, 0])
    assert not runs[0].designs[:, 1].equal(runs[1].designs[:, 1])


@pytest.mark.parametrize("posterior", ["mixture", "bounded-mixture", "flow"])
def test_a_batch_with_no_sample_of_a_model_trains_normally(posterior):
    module = vsoed.VsOEDModule(problems.two_models(1e-9), **SMALL, posterior={"kind": posterior})
    before = copy.deepcopy(module.agent.belief.heads)
    fit(module, max_steps=2)
    assert module.record.skipped_steps == 0
    assert not before.classifier[0].bias.equal(module.agent.belief.heads.classifier[0].bias)
    assert all(
        a.equal(b)
        for a, b in zip(
            before.densities[0].parameters(), module.agent.belief.heads.densities[0].parameters(), strict=True
        )
        if a.dim() == 1
    )


class Poison(Callback):
    """Makes every loss NaN in some iterations, and keeps the weights from before each iteration."""

    def __init__(self, iterations):
        self.iterations, self.weights = iterations, []

    def on_train_batch_start(self, trainer, module, batches, index):
        self.weights.append(copy.deepcopy([p for p in module.parameters()]))
        if trainer.global_step in self.iterations:
            for batch in batches:
                batch.parameters[0] = batch.actions[0] = torch.nan  # imitation reads only the actions


@pytest.mark.parametrize("warm_start", [0, 1])
def test_a_non_finite_step_is_skipped_and_counted(warm_start):
    module, poison = vsoed.VsOEDModule(linear(), **SMALL, warm_start=warm_start), Poison({1})
    fit(module, poison, max_steps=4)
    assert module.record.skipped_steps == 3 * 4
    assert all(a.equal(b) for a, b in zip(poison.weights[1], poison.weights[2], strict=True))
    still = [a.equal(b) for a, b in zip(poison.weights[2], poison.weights[3], strict=True)]
    assert still == [name.startswith("rule.") and not warm_start for name, _ in module.named_parameters()]
    assert all(p.isfinite().all() for p in module.parameters())


def test_a_non_finite_gradient_of_a_finite_loss_is_skipped():
    layer = Hidden(64, 64)
    before, optimizer = copy.deepcopy(layer), GuardedAdam(layer, 0.99, muon=True)
    optimizer.set_rates(0.1, 0.1)
    loss = (0 * layer(torch.ones(1, 64))).sum().sqrt()
    loss.backward()
    assert loss.isfinite() and optimizer.descend(loss, 1.0) == 1
    assert layer.weight.equal(before.weight) and layer.bias.equal(before.bias)


def test_a_run_that_stays_non_finite_stops_and_keeps_the_last_good_state():
    module, poison = vsoed.VsOEDModule(linear(), **SMALL), Poison(range(2, 99))
    with pytest.raises(vsoed.TrainingError, match="10 iterations in a row"):
        fit(module, poison, vsoed.RunFiles(), max_steps=50, default_root_dir="run")
    saved = list(vsoed.Policy.load("run/policy.safetensors").agent.parameters())
    assert all(a.equal(b) for a, b in zip(saved, poison.weights[2], strict=False))


def test_a_mix_that_counts_information_twice_warns():
    with pytest.warns(vsoed.VsOEDWarning, match="counts twice"):
        vsoed.VsOEDModule(vsoed.cases.source(horizon=2), goal={"parameters": 1, "prediction": 1})


def without_a_compiler(graph, inputs):
    raise RuntimeError("no compiler")


def miscompiling(graph, inputs):
    return lambda *args: [2 * x for x in graph(*args)]


@pytest.mark.parametrize(("backend", "reason"), [(without_a_compiler, "raised"), (miscompiling, "gradients differ")])
def test_compiling_falls_back_when_it_fails_or_is_wrong(monkeypatch, backend, reason):
    compile_with, layer, x = torch.compile, Hidden(3, 2), torch.ones(1, 3)
    monkeypatch.setattr(torch, "compile", lambda function, **_: compile_with(function, backend=backend))
    with pytest.warns(vsoed.VsOEDWarning, match=f"runs without it: .*{reason}"):
        assert compiling.Compiled(layer)(x).equal(layer(x))


@pytest.mark.parametrize(
    "settings",
    [{}, {"encoder": {"kind": "padded"}, "posterior": {"kind": "bounded-mixture"}, "actor": {"kind": "deterministic"}}],
)
def test_an_update_stays_on_the_modules_device_and_never_reads_a_value(settings):
    """Meta tensors have no values, and refuse to mix with the CPU's: the nearest thing to a GPU here."""
    problem = vsoed.cases.plume(horizon=2)
    module = vsoed.VsOEDModule(problem, **settings).to("meta")
    batch = roll_out(problem, None, 8).to("meta")
    loss, assessment = module.algorithm.posterior_gradient(batch)
    rewards = module.algorithm.rewards(batch, assessment)
    values = module.learner.values(assessment.state, batch)
    slow = module.learner.target_values(module.agent, assessment.state)
    advantage = critic_targets(rewards, values if slow is None else slow, 0.9, 0.5, 0.5) - values
    actor_loss = module.learner.actor_loss(module.agent, assessment.state, batch, advantage, 0.1)
    explorer = module.algorithm.explorer(8)
    designs = [explorer(batch.history(k)).design for k in range(2)]
    assert {x.device.type for x in (loss, actor_loss, *designs)} == {"meta"}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("problem", [linear, problems.mixed, problems.banked, vsoed.cases.source, vsoed.cases.plume])
def test_training_on_a_gpu(problem):
    policy = vsoed.train(problem(), iterations=3, folder="run", progress=False)
    assert policy.provenance.iterations == 3
    assert policy.start().ask() == vsoed.Policy.load("run/policy.safetensors").start().ask()


@pytest.mark.parametrize("posterior", ["mixture", "flow"])
def test_scoring_each_model_on_its_own_rows_changes_nothing(posterior, monkeypatch):
    problem = vsoed.cases.source(sources=[1, 2, 3], horizon=3)
    module, batch = vsoed.VsOEDModule(problem, **SMALL, posterior={"kind": posterior}), roll_out(problem, None, 24)
    belief, results = module.agent.belief, []
    assert belief._rows_by_model(batch.model) is not None
    for _ in range(2):
        belief.zero_grad()
        _, assessment = module.algorithm.posterior_gradient(batch)
        results.append([*assessment[:3], [p.grad for p in belief.parameters()]])
        monkeypatch.setattr(belief, "_rows_by_model", lambda model: None)
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("second_look", [True, False])
def test_a_compiled_run_rolls_out_and_learns_as_a_plain_one(monkeypatch, second_look):
    graphs, compile_with, modules = [], torch.compile, []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", lambda function, **given: compile_with(function, backend=backend, **given))
    torch._dynamo.reset()
    for compile in (False, True):
        encoder = {"width": 16, "second_look": second_look}
        problem = vsoed.cases.source(horizon=5)
        modules.append(vsoed.VsOEDModule(problem, encoder=encoder, compile=compile, bf16=False))
        with warnings.catch_warnings():
            warnings.simplefilter("error", vsoed.VsOEDWarning)
            fit(modules[-1], max_steps=2, data={"batches": 1})
    assert len(graphs) == 2  # one for the update, and one for all stages of a rollout
    plain, compiled = ([utility for *_, utility in module.record.curve] for module in modules)
    assert compiled == pytest.approx(plain, abs=2e-3)


def test_a_compiled_rollout_with_wrong_results_is_dropped(monkeypatch):
    compile_with, layer, x = torch.compile, Hidden(3, 2), torch.ones(1, 3)
    monkeypatch.setattr(torch, "compile", lambda function, **_: compile_with(function, backend=miscompiling))
    with torch.no_grad(), pytest.warns(vsoed.VsOEDWarning, match="results differ"):
        assert compiling.Compiled(layer)(x).equal(layer(x))


def test_the_algorithm_learns_without_a_trainer():
    algorithm = VsOED(Simulator(linear()), Settings(**SMALL, warm_start=0))
    algorithm.make_optimizers()
    utilities = []
    for step in range(120):
        algorithm.set_rates(step)
        with seeded(step):
            batch = algorithm.roll_out(128)
            assessment = algorithm.fit_posteriors(batch)
            rewards = algorithm.rewards(batch, assessment)
            advantage = algorithm.fit_critic(batch, assessment.state, rewards)
            algorithm.improve_actor(batch, assessment.state, rewards, advantage)
        utilities.append(float(algorithm.take_curves()[0]))
    assert sum(utilities[-10:]) / 10 > 0.75 > sum(utilities[:10]) / 10  # random designs teach 0.5, the best 1.1
