"""Whether a live experiment has gone where the emulator behind its problem has learned nothing."""

from ..problem.spec import ProblemSpec
from ..problem.trajectories import History
from ..problem.variables import columns
from ..seeding import seeded
from .checks import Diagnosis
from .posterior import Beliefs

DRAWS = 400
LIKELY = 0.05  # the probability from which a model's posterior is looked at
MEND = "Spend more calls there, with vsoed.emulate(problem, calls=..., around=experiment)."


def beyond_the_emulator(spec: ProblemSpec, beliefs: Beliefs, history: History) -> list[Diagnosis]:
    """For one history and its posterior."""
    assert spec.emulation is not None
    found = []
    designs = dict(zip((name for space in spec.design for name in space.names), history.designs[0].T, strict=True))
    for index, (model, region) in enumerate(zip(spec.models, spec.emulation.regions, strict=True)):
        unlikely = beliefs.log_models is not None and beliefs.log_models[0, index].exp() < LIKELY
        if unlikely or not model.parameters or not beliefs.has("parameters", index):
            continue
        with seeded("emulator check"):
            draws = dict(zip(columns(model.parameters), beliefs.sample("parameters", index, DRAWS)[0].T, strict=True))
        if departure := region.departure(draws, designs):
            which = f' of "{model.name}"' if len(spec.models) > 1 else ""
            text = f"The posterior{which} has left the region that the emulator learned, and may be wrong: {departure}."
            found.append(Diagnosis(0, None, f"{text} {MEND}"))
    if history.stage > spec.emulation.horizon:
        text = (
            f"The emulator's error was carried for {spec.emulation.horizon} experiments, so with more the posterior "
            "may be too narrow. Emulate a problem with the longer horizon; its stored calls are reused."
        )
        found.append(Diagnosis(0, None, text))
    return found
