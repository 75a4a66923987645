"""What the default recipe chooses, and its grid, experts and expected rewards against closed forms."""

import dataclasses
import math
from types import SimpleNamespace

import numpy as np
import problems
import pytest
import torch
from problems import SMALL, fit, linear, quick, roll_out
from torch.distributions import Bernoulli, Normal, Poisson, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.networks.agent import Follower
from lightning_vsoed.networks.experts import Experts, Framed, frame_of
from lightning_vsoed.networks.heads import Posteriors
from lightning_vsoed.networks.mixture import Mixture
from lightning_vsoed.seeding import seeded
from lightning_vsoed.workflows.baselines import default_iterations, train_baseline

THETA, UNIT = {"theta": Normal(0.0, 1.0)}, {"d": vsoed.Interval(0, 1)}


def fringe(omega, time):
    return 0.5 + 0.45 * (omega * time).cos()


def oscillating(horizon=6):
    model = vsoed.Model(lambda p, d: {"up": Bernoulli(fringe(p["omega"], d["t"]))}, {"omega": Uniform(0.0, 1.0)})
    return vsoed.Problem(model, {"t": vsoed.Interval(0, 60)}, horizon)


def driven(horizon=8, lag=1):
    """x' = 0.8 x + push + 0.2 theta x + noise: only pushes that add up make theta tell."""

    def observe(p, design, stage, history):
        x = history["x"][:, -lag] if stage >= lag else torch.zeros_like(p["theta"])
        return {"x": Normal(0.8 * x + design["push"] + 0.05 * p["theta"] * x, 0.2)}

    return vsoed.Problem(vsoed.Model(observe, THETA), {"push": vsoed.Interval(-1, 1)}, horizon)


def sharp_threshold():
    model = vsoed.Model(lambda p, d: {"up": Bernoulli(logits=200 * (2 * d["d"] - p["a"]))}, {"a": Uniform(0.0, 2.0)})
    return vsoed.Problem(model, UNIT, 20)


def in_numpy():
    import scipy.stats

    observe = vsoed.from_numpy(lambda p, d: {"y": scipy.stats.norm(p["theta"] * d["d"], 1.0)})
    return vsoed.Problem(vsoed.Model(observe, THETA), UNIT, 2)


@pytest.mark.parametrize(
    ("make", "grid", "transitions", "expected"),
    [
        (oscillating, True, False, True),
        (driven, False, True, True),
        (problems.bisection, False, False, False),  # no likelihood
        (in_numpy, False, False, False),  # its cost is not known
        (problems.two_models, False, False, False),
        (vsoed.cases.source, False, False, False),  # far too sharp for a grid
    ],
)
def test_the_choices_follow_the_problem(make, grid, transitions, expected):
    chosen = vsoed.VsOEDModule(make()).policy().provenance.settings
    assert (chosen["encoder"]["grid"], chosen["encoder"]["transitions"]) == (grid, transitions)
    assert chosen["rewards"]["expected"] == expected
    assert None not in (chosen["critic"]["discount"], chosen["entropy"], chosen["warm_start"])


@pytest.mark.parametrize(
    ("make", "settings", "said", "values"),
    [
        (oscillating, {}, "grid, since the likelihood fits", (1.0, 0.5, 0.005, 0.0)),
        (driven, {}, "transitions, since each result builds", (1.0, 0.95, 0.005, 0.0)),
        (linear, {"encoder": {"grid": False}}, "contrastive, since random designs", (0.8, 0.5, 0.02 * 15**0.5, 0.1)),
        (in_numpy, {}, "variational, since the likelihood is costly", (1.0, 0.5, 0.02 * 15**0.5, 0.25)),
        (sharp_threshold, {"encoder": {"grid": False}}, "myopic, since results have few", (0.5, 0.5, 0.01, 0.0)),
        (vsoed.cases.source, {"entropy": 0.3}, "variational, since none", (0.9, 0.5, 0.3, 0.25)),
    ],
)
def test_a_run_says_which_recipe_it_has_and_why(make, settings, said, values):
    module = vsoed.VsOEDModule(make(), **settings)
    chosen = module.settings
    assert module.describe_recipe().startswith(said)
    assert (chosen.critic.discount, chosen.critic.trace, chosen.entropy, chosen.warm_start) == pytest.approx(values)


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (vsoed.cases.source, {"encoder": {"grid": True}}, "does not fit a table"),
        (
            problems.bisection,
            {"rewards": {"expected": True}},
            "rewards.expected cannot be used here: observe returns values",
        ),
        (problems.bisection, {"optimizer": {"posterior_draws": 3}}, "posterior_draws cannot be used here"),
        (linear, {"encoder": {"kind": "padded"}, "lost": 0.1}, "padded encoder takes no"),
    ],
)
def test_a_part_that_cannot_serve_is_refused(make, settings, message):
    with pytest.raises(vsoed.InputError, match=message):
        vsoed.VsOEDModule(make(), **settings)


@pytest.mark.parametrize(
    ("hints", "settings", "offsets", "correlated"),
    [
        (True, {}, True, True),
        (True, {"actor": {"learned_offsets": 0}}, False, True),
        (True, {"actor": {"kind": "deterministic"}}, False, False),
        (False, {}, False, True),
    ],
)
def test_pairs_are_spread_over_the_stages(hints, settings, offsets, correlated):
    chosen = vsoed.VsOEDModule(vsoed.cases.ces(hints=hints), **settings).settings
    assert (chosen.actor.learned_offsets > 0, chosen.noise_correlation > 0) == (offsets, correlated)


def test_reweighted_draws_keep_the_loss_and_lessen_its_noise():
    """q is the prior, which is far from the posterior. Wrong weights would then show."""
    problem = linear(3)
    module = vsoed.VsOEDModule(problem, encoder={"grid": False}, optimizer={"posterior_draws": 15})
    batch, reweighted = roll_out(problem, [0.7], 4000), module.algorithm.reweighted
    rows = len(batch) * 4
    mean = torch.zeros(rows, 1, 1, requires_grad=True)
    prior = Mixture(torch.zeros(rows, 1), mean, torch.zeros(rows, 1, 1), [])
    with seeded(0):
        log_q = reweighted.log_q(Posteriors(None, [prior]), batch)
    assert log_q.mean(0).tolist() == pytest.approx([-0.5 * math.log(2 * math.pi * math.e)] * 4, abs=0.035)
    log_q.sum().backward()  # the gradient is the weighted mean of the draws, an estimate of the posterior mean
    estimate, truth = mean.grad.view(-1, 4)[:, -1], batch.parameters[:, 0].float()
    results = batch.observations[..., 0].mean(1).float()
    exact = results * (truth @ results) / (results @ results)  # it is linear in the results, with a variance of 1/13
    assert float((truth - exact).var()) == pytest.approx(1 / 13, rel=0.1)
    assert float(estimate @ exact / (exact @ exact)) == pytest.approx(1, abs=0.03)
    assert float((estimate - exact).var()) < 0.5 / 13


def test_a_likelihood_that_a_mean_and_a_variance_misstate_gets_no_grid():
    def observe(p, design):
        return {"n": Poisson(0.05 * (3 * p["theta"] * design["d"]).clamp(max=6).exp())}

    assert vsoed.VsOEDModule(vsoed.Problem(vsoed.Model(observe, THETA), UNIT, 8)).agent.spec.grid is None


def test_a_resumed_run_keeps_its_choices():
    first = vsoed.VsOEDModule(linear(), **SMALL | {"critic": {"discount": 0.3}}, entropy=0.123)
    fit(first, max_steps=1).save_checkpoint("last.ckpt")
    second = vsoed.VsOEDModule(linear(), encoder={"width": 64}, actor=SMALL["actor"], entropy=0.2)
    assert second.agent.spec.grid
    second.on_load_checkpoint(torch.load("last.ckpt"))
    assert second.settings == dataclasses.replace(first.settings, entropy=0.2)


@pytest.fixture(scope="module")
def comb():
    """An untrained policy that trusts its grid alone, and a history that leaves several peaks."""
    policy = vsoed.VsOEDModule(oscillating()).policy()
    policy.agent.belief.encoder.grid.trust.bias.fill_(30)
    times, ups = torch.tensor([41.0, 41.0, 41.0, 3.0]).double(), torch.tensor([1.0, 1, 1, 0]).double()
    omega = (torch.arange(5000).double() + 0.5) / 5000
    exact = Bernoulli(fringe(omega[:, None], times)).log_prob(ups).sum(1).softmax(0)
    return policy, (times[None, :, None], ups[None, :, None]), omega, exact


@pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")
def test_the_grid_holds_a_comb_of_peaks(comb):
    policy, history, omega, exact = comb
    assert ((exact[1:-1] > exact[2:]) & (exact[1:-1] > exact[:-2])).sum() >= 6
    posterior = policy.posterior(*history)
    mass = posterior.log_prob(omega[:, None, None])[:, 0].exp() / len(omega)
    assert float(mass.sum()) == pytest.approx(1, abs=0.01)
    assert float((mass - exact).abs().sum()) < 0.1
    with seeded(0):
        drawn = posterior.sample(20_000).flatten().sort().values
    assert float((torch.searchsorted(drawn, omega) / 20_000 - exact.cumsum(0)).abs().max()) < 0.02


def test_the_grid_starts_from_the_design_with_the_best_gain(comb):
    policy, history, omega, exact = comb

    def gain(times):
        up = fringe(omega, times[:, None])
        return Bernoulli(up @ exact).entropy() - Bernoulli(up).entropy() @ exact

    everywhere = gain(torch.linspace(0, 60, 601).double())
    assert float(gain(policy.design(*history)[0])) > 0.97 * float(everywhere.max()) > 1.2 * float(everywhere.median())


def test_a_grid_policy_is_the_same_from_its_file(comb):
    policy, history, *_ = comb
    policy.save("policy.safetensors")
    assert vsoed.Policy.load("policy.safetensors").design(*history).equal(policy.design(*history))


def test_experts_add_up_to_the_linear_gaussian_posterior():
    with seeded(0):
        rows, z = torch.randn(7, 4), torch.randn(1, 50, 3)
    experts = Experts(4, 1, 3)
    experts.measure.load_state_dict({"weight": torch.eye(4), "bias": torch.zeros(4)})
    frame = frame_of(experts(rows).sum(0, keepdim=True).detach())
    precision = torch.eye(3) + rows[:, :3].T @ rows[:, :3]
    exact = torch.distributions.MultivariateNormal(precision.inverse() @ rows[:, :3].T @ rows[:, 3], None, precision)
    density = Framed(Mixture(torch.zeros(1, 1), torch.zeros(1, 3, 1), torch.zeros(1, 3, 1), []), frame)
    torch.testing.assert_close(density.log_prob(z), exact.log_prob(z), atol=1e-3, rtol=1e-3)
    drawn = density.sample(16, even=True)[0]
    torch.testing.assert_close(drawn.mean(0), exact.mean, atol=1e-4, rtol=0)
    torch.testing.assert_close(drawn.T.cov(correction=0), exact.covariance_matrix, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(("lag", "staged"), [(1, False), (2, True)])
def test_expected_rewards_are_a_linear_models_gain(lag, staged):
    problem = driven(lag=lag)
    reward, batch = vsoed.VsOEDModule(problem).algorithm.expected, roll_out(problem, None, 40)
    rows = len(batch) * (problem.horizon + 1)
    prior = Mixture(torch.zeros(rows, 1), torch.zeros(rows, 1, 1), torch.zeros(rows, 1, 1), [])
    with seeded(0):
        gains = reward.gains(Posteriors(None, [prior]), batch)
    before = torch.nn.functional.pad(batch.observations[:, :-lag, 0], (lag, 0))
    assert reward.staged == staged
    np.testing.assert_allclose(gains, 0.5 * torch.log1p((0.05 * before / 0.2) ** 2), rtol=0.1, atol=1e-4)


def test_a_driven_system_is_pushed_as_hard_as_it_can_be():
    def information(policy):
        before = roll_out(driven(), policy).observations[:, :-1, 0]
        return float(0.5 * torch.log1p(((0.05 * before / 0.2) ** 2).sum(1)).mean())

    assert information(quick(driven(), 25)) > information([1.0]) - 0.1 > information(None) + 0.5


def test_contrastive_rewards_add_up_to_the_information():
    module = vsoed.VsOEDModule(linear(3), encoder={"grid": False})
    batch = roll_out(linear(3), [0.7], 2000)
    with seeded(0):
        gains = torch.cat([module.algorithm.contrastive.gains(part) for part in batch.split(100)])
    exact = [0.5 * math.log1p(4 * k) for k in (1, 2, 3)]
    assert gains.cumsum(1).mean(0).tolist() == pytest.approx(exact, abs=0.04)


@pytest.mark.parametrize(
    ("make", "settings", "correlated"),
    [
        (vsoed.cases.source, {}, True),
        (vsoed.cases.plume, {}, True),
        (vsoed.cases.source, {"actor": {"kind": "deterministic"}}, False),
        (vsoed.cases.source, {"actor": {"adaptive": False}}, False),
        (problems.bisection, {}, False),  # one design variable
        (driven, {}, False),
    ],
)
def test_which_runs_get_correlated_noise(make, settings, correlated):
    assert (vsoed.VsOEDModule(make(), **settings).settings.noise_correlation > 0) == correlated


def test_correlated_noise_draws_about_the_deployed_design_with_the_density_that_it_reports():
    """One component's action is normal about mean + rho * scale * noise, with 1 - rho**2 of its variance."""
    problem = vsoed.cases.source(horizon=3)
    module = vsoed.VsOEDModule(problem, actor={"modes": 1}, warm_start=0, noise_correlation=0.8)
    agent, history = module.agent, roll_out(problem, None, 20_000).history(0)
    with seeded(0), torch.no_grad():
        state, _ = Follower(agent).state(history)
        plain = agent.actor(state, agent.reach, agent.space.allowed(history.designs)[:, None])
        deployed = agent.act(state, None, history.designs).action[0]
        actions, log_prob = module.learner.explore(agent, state, history.designs, 0.0)
    mean, scale = plain.mean[0, 0, 0], plain.log_scale[0, 0, 0].exp()
    assert (deployed - mean).norm() > scale.max()
    exact = Normal(mean.lerp(deployed, 0.8), 0.6 * scale)
    assert actions.mean(0).tolist() == pytest.approx(exact.mean.tolist(), abs=0.01)
    assert actions.std(0).tolist() == pytest.approx(exact.stddev.tolist(), rel=0.02)
    assert (log_prob - exact.log_prob(actions).sum(-1)).std() < 1e-4


@pytest.mark.parametrize(("rho", "kept"), [(0.9, True), (0.0, False)])
def test_correlated_noise_is_deployed_as_it_was_in_training(rho, kept):
    module = vsoed.VsOEDModule(vsoed.cases.source(horizon=3), noise_correlation=rho)
    before = module.agent.noise[:, 1:].clone()
    assert module.algorithm.choose_deployed_noise(512)
    assert module.agent.noise[:, 1:].equal(before) == kept
    if kept:  # three steps in the plane, at the corners of a triangle
        steps = torch.special.ndtri(before)
        assert (steps @ steps.T).flatten().tolist() == pytest.approx(
            (3 * torch.eye(3) - 1).flatten().tolist(), abs=1e-3
        )


@pytest.mark.parametrize(("decay", "share"), [(None, 0.5), (0.999, 1.0)])
def test_the_posteriors_rates_fall_further_in_a_long_run_but_not_the_papers(decay, share):
    algorithm = vsoed.VsOEDModule(linear(), optimizer={"decay": decay}).algorithm
    optimizers, rates = algorithm.make_optimizers(), []
    for iteration in (100, 3000):
        algorithm.set_rates(iteration)
        rates.append([optimizer.param_groups[0]["lr"] for optimizer in optimizers])
    assert [late / early for early, late in zip(*rates, strict=True)] == pytest.approx([share, 1, 1])


@pytest.mark.parametrize(("progress", "weights"), [(0.0, [1, 1, 1]), (1.0, [1, 1 + 10 / 16, 11])])
def test_the_posteriors_loss_leans_to_the_last_stage_as_a_run_goes_on(progress, weights):
    algorithm = vsoed.VsOEDModule(linear(2)).algorithm
    algorithm.progress = progress
    with seeded(0):
        loss, assessment = algorithm.posterior_gradient(algorithm.roll_out(64))
    by_stage = assessment.log_q["parameters"].mean(0).tolist()
    expected = -sum(w * x for w, x in zip(weights, by_stage, strict=True)) / sum(weights)
    assert float(loss) == pytest.approx(expected, rel=1e-5)


def test_a_deterministic_actor_starts_at_its_offsets_and_a_file_keeps_them(tmp_path):
    problem = vsoed.cases.ces()
    module = vsoed.VsOEDModule(problem, actor={"kind": "deterministic", "fixed_offsets": 1.3})
    with seeded(0), torch.no_grad():
        designs = module.simulator.roll_out(Follower(module.agent), 8, "train", 0, torch.device("cpu")).designs
    places = 100 * (1.3 * torch.special.ndtri((torch.arange(10) + 0.5) / 10)).sigmoid()
    assert designs[..., :3].mean(0).sort(0).values.sub(places[:, None]).abs().max() < 8
    assert not module.agent.actor.fixed_offsets[:, 3:].any()  # the way to the second basket is left to the network
    module.policy().save(tmp_path / "policy.safetensors")
    assert torch.equal(
        vsoed.Policy.load(tmp_path / "policy.safetensors").agent.actor.fixed_offsets, module.agent.actor.fixed_offsets
    )


def test_the_entropy_holds_an_actor_harder_where_it_has_an_offset():
    module = vsoed.VsOEDModule(vsoed.cases.ces(), actor={"kind": "deterministic", "fixed_offsets": 1.3})
    agent, learner = module.agent, module.algorithm.learner
    with seeded(0), torch.no_grad():
        agent.actor.body.rest[-1].bias.fill_(1.0)
        batch = module.algorithm.roll_out(8)
        state = agent.belief.assess(batch).state
        plain, held = (learner.actor_loss(agent, state, batch, None, entropy) for entropy in (0.0, 1.0))
        away = agent.actor.body(state.features, state.stage)
    pull = 2 * (away / 2).cosh().log().mean((0, 1))  # minus the log slope of tanh(x / 2), for each slot
    assert float(held - plain) == pytest.approx(float(10 * pull[:3].sum() + pull[3:].sum()), abs=0.005)
    assert pull.min() > 0.1


def test_a_baseline_with_transitions_gets_the_trajectories_that_its_budget_counts():
    policy = vsoed.train(linear(20), iterations=3, progress=False, encoder={"transitions": True, "grid": False})
    baseline = train_baseline("fixed", policy, linear(20), policy.provenance.goal, default_iterations(policy, 20), 0)
    assert baseline.provenance.trajectories == policy.provenance.trajectories


@pytest.mark.parametrize("pattern", [0.0, 0.7])
def test_the_fixed_baseline_starts_from_the_best_sequence_and_not_from_the_middle(pattern):
    model = vsoed.Model(lambda p, d: {"y": Normal(p["theta"] * d["d"] ** 4, 0.5)}, THETA)  # d = 1 is best
    problem = vsoed.Problem(model, UNIT, 4)
    policy = vsoed.train(problem, iterations=1, progress=False, encoder={"grid": False}, actor={"pattern": pattern})
    fixed = train_baseline("fixed", policy, problem, policy.provenance.goal, 1, 0)
    fixed.agent.temperature.zero_()
    assert roll_out(problem, fixed, 2).designs.min() > 0.97


def test_fixed_offsets_are_refused_for_the_stochastic_actor():
    with pytest.raises(vsoed.InputError, match="is for the deterministic actor"):
        vsoed.VsOEDModule(linear(2), actor={"fixed_offsets": 1.0})


@pytest.mark.parametrize(("transitions", "sizes"), [(False, (96, 4)), (True, (48, 8))])
def test_transitions_take_the_same_trajectories_in_twice_as_many_steps(transitions, sizes):
    module = vsoed.VsOEDModule(linear(20), encoder={"transitions": transitions, "grid": False})
    data = vsoed.TrajectoryDataModule()
    data.trainer = SimpleNamespace(lightning_module=module)
    data.setup("fit")
    assert (data.batch_size, data.batches) == sizes
