"""The large table, which serves a likelihood that oscillates too fast for the small one."""

import math

import problems
import pytest
import torch
from torch.distributions import Normal, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.seeding import seeded

NOISE = 0.3


def wave(frequency, time, shift):
    return (2 * math.pi * frequency * time + shift).cos()


def oscillating():
    def observe(p, d):
        return {"y": Normal(p["height"] * wave(p["frequency"], d["time"], d["shift"]), NOISE)}

    prior = {"frequency": Uniform(1.0, 6.0), "height": Uniform(0.3, 1.0)}
    design = {"shift": vsoed.Interval(0, 1), "time": vsoed.Interval(0, 3)}
    return vsoed.Problem(vsoed.Model(observe, prior), design, 6)


@pytest.fixture(scope="module")
def module():
    return vsoed.VsOEDModule(oscillating(), encoder={"width": 16})


def test_the_knots_go_to_the_design_variable_that_changes_the_result_fastest(module):
    grid = module.agent.spec.grid
    assert grid.interpolated and grid.knots[1] > 20 * grid.knots[0] and grid.scanned[1] > 20 * grid.scanned[0]


def test_between_the_knots_the_table_gives_the_posterior_of_the_closed_form(module):
    belief = module.agent.belief
    with seeded(0):
        batch = module.simulator.roll_out(module.simulator.random, 32)
    grid, (shift, time) = belief.encoder.grid, batch.designs[..., None].unbind(2)
    frequency, height = belief.wanted[0].map.inverse(grid.points).T
    exact = Normal(height * wave(frequency, time, shift), NOISE).log_prob(batch.observations).sum(1) + grid.log_prior
    tabulated = grid.weights(grid.evidence(belief.features(batch.history())).sum(1))
    assert (exact.softmax(1) - tabulated).abs().sum(1).mean() / 2 < 0.03  # in total variation


def test_its_policy_beats_random_designs_from_the_start_and_survives_its_files(module):
    trainer = problems.fit(module, max_steps=1)
    trainer.save_checkpoint("last.ckpt")
    module.policy().save("policy.safetensors")
    resumed = vsoed.VsOEDModule.load_from_checkpoint("last.ckpt", problem=oscillating()).policy()
    loaded, history = vsoed.Policy.load("policy.safetensors"), (torch.tensor([[[0.5, 0.3]]]), torch.tensor([[[0.4]]]))
    assert loaded.design(*history).equal(module.policy().design(*history))
    assert resumed.design(*history).equal(loaded.design(*history))
    scores = vsoed.evaluate(loaded, oscillating(), baselines=["random"], trajectories=300, contrasts=1000)["scores"]
    own, random = (scores[name]["information"] for name in ("policy", "random"))
    assert own["mean"] - random["mean"] > 2.5 * math.hypot(own["stderr"], random["stderr"])


def test_a_grid_goes_with_a_posterior_for_a_prediction():
    model = vsoed.Model(
        lambda p, d: {"y": Normal(p["a"] * d["x"], 1.0)}, {"a": Normal(0.0, 1.0)}, predict=lambda p: {"z": p["a"] ** 3}
    )
    policy = vsoed.train(vsoed.Problem(model, {"x": vsoed.Interval(0, 1)}, 2), iterations=1, progress=False)
    assert policy.agent.spec.grid and policy.agent.spec.targets == ("parameters", "prediction")
