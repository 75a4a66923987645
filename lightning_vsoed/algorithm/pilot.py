"""Building an agent for a problem: its networks, scaled by pilot simulations."""

import warnings
from typing import Any

import torch

from ..errors import VsOEDWarning, require, suggest
from ..networks.agent import Agent
from ..networks.settings import AgentSpec, DetectedHints, GridSpec
from ..problem.variables import pack, width
from ..seeding import seeded
from ..simulation.simulator import Simulator
from .detection import detect_hints
from .likelihood_use import LikelihoodUse
from .recipes import Recipe, choose
from .settings import Settings
from .tabulating import FEWEST_CELLS_LEFT, LARGE, SMALL, cells_left, plan_grid, tabulate
from .warm_start import has_place_rule, has_rule

PRIOR_SAMPLES = 20_000


def build_agent(
    use: LikelihoodUse, given: Settings, targets: Any, grid: GridSpec | None, detected: tuple[DetectedHints, ...] | None
) -> tuple[Agent, Settings, Recipe]:
    """An agent with posteriors for ``targets``, its full settings and their recipe.

    ``grid`` and ``detected`` are an earlier run's. All that is random here follows from the seed, so every rank builds
    the same agent.
    """
    simulator, wanted, ruled = use.simulator, given.encoder.grid, has_rule(use.simulator.problem)
    if wanted is None and (given.actor.kind, given.rewards.kind) != ("stochastic", "incremental"):
        wanted = False
    if use.allows(wanted, "encoder.grid") and not given.encoder.transitions:
        # A user's rule makes the networks' own designs sharper than those of a coarse grid. And with under two
        # experiments for each parameter, the networks alone learn more in the same time.
        short = not wanted and simulator.spec.horizon < 2 * width(simulator.spec.models[0].parameters)
        for size in (SMALL,) if grid or short or ruled else (SMALL, LARGE):
            with seeded("grid"):
                if not (planned := grid or plan_grid(use.likelihood, size)):
                    continue
                settings, recipe = choose(simulator, given, use, grid=True, ruled=ruled)
                agent = _scaled_agent(simulator, settings, targets, planned, ())
                # The Fisher information vouches for the small table's cells. The large one's are tried out.
                if tabulate(agent, use.likelihood) and (
                    size is SMALL or wanted or cells_left(agent, simulator) >= FEWEST_CELLS_LEFT
                ):
                    return agent, settings, recipe
    require(not wanted, "model.encoder.grid cannot be used here: the likelihood does not fit a table. Leave it out.")
    if detected is None:  # a grid needs no hints, and the paper's networks take none that are not declared
        useful = given.detect_hints and given.standardized and "parameters" in targets
        detected = detect_hints(simulator) if useful else ()
    settings, recipe = choose(simulator, given, use, grid=False, ruled=ruled or has_place_rule(detected))
    return _scaled_agent(simulator, settings, targets, None, detected), settings, recipe


def _scaled_agent(
    simulator: Simulator, settings: Settings, targets: Any, grid: GridSpec | None, detected: tuple[DetectedHints, ...]
) -> Agent:
    every_stage = settings.encoder.kind == "attention" or settings.rewards.kind == "incremental"
    networks = settings.encoder, settings.posterior, settings.actor
    spec = AgentSpec(simulator.spec, *networks, targets, every_stage, grid, bool(settings.lost), detected=detected)
    known = {"parameters", "prediction"} | {v.name for m in spec.problem.models for v in m.parameters + m.predictions}
    for name in (spec.posterior.mean_range or {}) | (spec.posterior.scale_range or {}):
        require(name in known, f'posterior has a range for "{name}", which the problem lacks.{suggest(name, known)}')
    with seeded(settings.seed, "agent"):
        agent = Agent(spec)
        pilot = simulator.pilot()
        samples: dict[str, list[torch.Tensor]] = {"parameters": [], "prediction": []}
        for index, model in enumerate(simulator.problem.models):
            drawn = model.prior.sample(PRIOR_SAMPLES)
            samples["parameters"].append(pack(model.prior.variables, drawn, torch.empty(PRIOR_SAMPLES)))
            samples["prediction"].append(simulator.sample_predictions(index, 1024))
        agent.belief.fit(pilot, samples)
        if settings.noise_correlation:
            agent.redraw_noise(simplex=True)
    return agent


def warn_of_double_counting(simulator: Simulator, weights: dict[str, float]) -> None:
    has_nuisance = any(model.nuisance.variables for model in simulator.problem.models)
    if {"parameters", "prediction"} <= weights.keys() and not has_nuisance:
        warnings.warn(
            "The goal weighs both parameters and prediction, and there are no nuisance parameters: what is "
            "learned about the prediction is part of what is learned about the parameters, so it counts twice.",
            VsOEDWarning,
            stacklevel=3,
        )
