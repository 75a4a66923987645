"""Training on an emulated problem."""

import torch
from torch.distributions import Bernoulli, Normal, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.algorithm.likelihood_use import LikelihoodUse
from lightning_vsoed.emulation.likelihood import NUISANCE


def emulated(**nuisance):
    def observe(p, design):
        return {"y": Bernoulli(logits=2 * p["a"] * design["x"] + p.get("offset", 0)).sample()}

    model = vsoed.Model(observe, {"a": Uniform(-1.0, 1.0)}, nuisance)
    return vsoed.emulate(vsoed.Problem(model, {"x": vsoed.Interval(0, 1)}, 60), 600, progress=False)


def test_the_grid_is_of_the_best_fit_and_the_simulations_keep_the_error(effort):
    effort(0.15)
    module = vsoed.VsOEDModule(emulated())
    assert module.algorithm.recipe.name == "grid"
    assert [variable.name for variable in module.simulator.problem.models[0].nuisance.variables] == [NUISANCE]
    assert module.algorithm.roll_out(16).nuisance.std() > 0.5
    assert module.simulator.roll_out(module.policy().designer(), 16).designs.mean() > 0.7  # x = 1 is best

    likelihood, history = (
        LikelihoodUse(module.simulator, module.settings).likelihood,
        module.simulator.pilot().history(0),
    )
    draws, designs = torch.tensor([[[-0.5], [0.5]]]).double(), torch.ones(1, 1, 1).double()
    found = likelihood.distribution(draws, designs, history[:1])
    assert (found.moments(found.draw())[0].flatten() - (2 * draws.flatten()).sigmoid()).abs().max() < 0.12


def test_a_nuisance_of_the_users_own_is_not_dropped(no_fit):
    module = vsoed.VsOEDModule(emulated(offset=Normal(0.0, 0.2)))
    assert module.algorithm.recipe.name == "variational" and not module.settings.rewards.expected
