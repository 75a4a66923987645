"""The hints that a problem does not declare, found by tests on its likelihood.

They shape the networks and the warm start. The problem stays as it was declared, and so do the labels in its summaries.
"""

from ..inference.likelihood import ModelLikelihood, likelihoods_of, why_no_likelihood
from ..networks.settings import AgentSpec, DetectedHints
from ..problem.spec import Blocks, ModelSpec
from ..problem.variables import columns, width
from ..seeding import seeded
from ..simulation.simulator import Simulator
from .exchangeability import exchangeable_blocks
from .places import place_blocks

MOST_PARAMETERS = 64  # each one takes several hundred evaluations of the likelihood


def detect_hints(simulator: Simulator) -> tuple[DetectedHints, ...]:
    """One entry for each model, or none at all if nothing is found. It does not depend on a run's seed."""
    if why_no_likelihood(simulator):
        return ()
    found = tuple(map(_of_model, likelihoods_of(simulator)))
    return found if any(hints.exchangeable or hints.places for hints in found) else ()


def _of_model(likelihood: ModelLikelihood) -> DetectedHints:
    model = likelihood.model
    if not 0 < width(model.prior.variables) <= MOST_PARAMETERS:
        return DetectedHints((), ())
    with seeded("hints"):
        places = () if model.places and model.warm_start else place_blocks(likelihood)
        return DetectedHints(() if model.exchangeable else exchangeable_blocks(likelihood), places)


def describe_hints(spec: AgentSpec) -> str:
    """What was detected, as the arguments of ``Model`` that would declare it."""
    texts = []
    for model, hints in zip(spec.problem.models, spec.detected, strict=False):
        found = {"exchangeable": hints.exchangeable, "places": () if model.places else hints.places}
        if own := " and ".join(f"{role}={_named(model, blocks)}" for role, blocks in found.items() if blocks):
            texts.append(own + (f' in "{model.name}"' if len(spec.problem.models) > 1 else ""))
    return ", ".join(texts)


def _named(model: ModelSpec, blocks: Blocks) -> list[tuple[str, ...]]:
    names = columns(model.parameters)
    return [tuple(names[column] for column in block) for block in blocks]
