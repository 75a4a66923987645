"""The named recipes, which fill in the settings that a user leaves open.

No choice reads a clock, so the same problem always gets the same recipe.
"""

from dataclasses import dataclass
from typing import Any

from ..errors import require
from ..problem.spaces import Pair
from ..problem.variables import width
from ..seeding import seeded
from ..simulation.simulator import Simulator
from .contrastive_reward import ContrastiveReward
from .likelihood_use import LikelihoodUse
from .settings import Settings

CONTRASTS = 255
LITTLE_INFORMATION = 1.5  # nats from random designs; below it, a policy stays under the cap of log(CONTRASTS + 1)
MOST_TRANSITION_PARAMETERS = 16  # their full precision matrix is factored at every stage
LONGEST_MYOPIC = 64  # experiments; the likelihood of the draws at every stage costs the square of their number
PAIR_OFFSETS = 1.3  # of an action's range of ±2, so that the stages start with comparisons of all kinds


@dataclass(frozen=True)
class Recipe:
    """Values for open settings, nested as :class:`Settings` is, and the kind of problem that they are for."""

    name: str
    reason: str
    values: dict[str, Any]


# Both of these have a good posterior from the start, so the actor needs little exploration and no warm start.
_LITTLE_EXPLORATION = {"entropy": 0.005, "warm_start": 0.0, "noise_correlation": 0.0}
TRANSITIONS = Recipe(
    "transitions", "each result builds on the one before", _LITTLE_EXPLORATION | {"critic": {"discount": 1.0}}
)
GRID = Recipe("grid", "the likelihood fits a table", _LITTLE_EXPLORATION | {"encoder": {"second_look": False}})
CONTRASTIVE = Recipe("contrastive", f"random designs teach less than {LITTLE_INFORMATION} nats", {"warm_start": 0.1})
# Here a design's worth is faint beside its result's noise, and later designs make up for most of a poor one.
MYOPIC = Recipe(
    "myopic",
    "results have few outcomes, or there is a context",
    {
        "critic": {"discount": 0.5},
        "optimizer": {"actor_lr": 1.5e-3, "posterior_draws": 7},
        "entropy": 0.01,
        "warm_start": 0.0,
    },
)


def choose(
    simulator: Simulator, given: Settings, use: LikelihoodUse, grid: bool, ruled: bool
) -> tuple[Settings, Recipe]:
    """The settings with none left open, and the recipe that led.

    ``grid`` says whether the likelihood fits a table, and ``ruled`` whether there is a rule for the warm start.
    """
    transitions = given.encoder.transitions
    if transitions is None:
        transitions = _suits_transitions(simulator, given)
    incremental = given.rewards.kind == "incremental"
    may_expect = use.allows(given.rewards.expected, "rewards.expected") and incremental
    expected = may_expect and bool(given.rewards.expected or transitions or grid)
    contrastive = _suits_contrasts(simulator, given, use, incremental and not expected)
    myopic = may_expect and not (transitions or grid or contrastive) and _suits_myopic(simulator, given, use)
    use.allows(bool(given.optimizer.posterior_draws), "optimizer.posterior_draws")

    # Settings that are forced may bring several recipes in. The earlier one then wins.
    applying = [(TRANSITIONS, transitions), (GRID, grid), (CONTRASTIVE, contrastive), (MYOPIC, myopic)]
    recipes = [recipe for recipe, applies in applying if applies]
    recipes.append(_variational(simulator, given, use, contrastive))
    parts = {
        "encoder": {"grid": grid, "transitions": transitions},
        "rewards": {"expected": expected or myopic, "contrasts": CONTRASTS if contrastive else 0},
    }
    # Where experiments teach little, a draw from the posterior is a poor guide, so a rule gets no longer warm start.
    overrides = _overrides(simulator, given, ruled and not contrastive, noiseless=transitions and expected)
    return given.filled(parts, *overrides, *(recipe.values for recipe in recipes)), recipes[0]


def _overrides(simulator: Simulator, given: Settings, ruled: bool, noiseless: bool) -> list[dict[str, Any]]:
    """What holds in any recipe, and comes before its own values."""
    overrides: list[dict[str, Any]] = []
    if given.actor.kind == "deterministic":  # at a higher rate it reaches a corner before the critic has learned
        overrides.append({"entropy": 0.05, "optimizer": {"actor_lr": 3e-4}})
    if noiseless:  # without a result's noise in the rewards, a long trace and a fast actor add little variance
        overrides.append({"critic": {"trace": 0.95}, "optimizer": {"actor_lr": 1.5e-3}})
    if simulator.spec.batch > 1:  # a design is paid only when its round ends
        overrides.append({"critic": {"discount": 1.0}})
    if ruled:
        overrides.append({"warm_start": 0.25})
    return overrides


def _variational(simulator: Simulator, given: Settings, use: LikelihoodUse, contrastive: bool) -> Recipe:
    """Rewards from the posterior networks alone. It has a value for every setting that the others leave open."""
    spec, horizon = simulator.spec, simulator.spec.horizon
    # Designs that are places in a range, as opposed to choices or moves.
    places = sum(p.actions.stop - p.actions.start for p in simulator.problem.design.parts if p.space.absolute)
    default_networks = given.encoder.kind == "attention" and given.actor.kind == "stochastic"
    # One comparison tells of one direction at one place. No single one is best, so the stages must differ.
    paired = any(isinstance(part.space, Pair) for part in simulator.problem.design.parts)
    spread = default_networks and given.actor.adaptive
    correlated = spread and (paired or 1 < places < 2 * horizon)
    # Far rewards add more variance than signal: in long runs, and most where each experiment teaches little.
    discount = 0.8 if contrastive and not simulator.problem.cost else 1.0 if horizon <= 12 else 0.9
    values = {
        "encoder": {"second_look": places > 0 and not spec.ordered},
        "actor": {"learned_offsets": PAIR_OFFSETS if spread and paired else 0.0},
        "critic": {"discount": discount, "trace": 0.5},
        "optimizer": {"actor_lr": 7e-4, "posterior_draws": 0},
        "warm_start": 0.25,
        # With few experiments each matters more, and the actor's scale would collapse too early.
        "entropy": 0.02 * max(1, 30 / horizon) ** 0.5,
        "noise_correlation": 0.95 if correlated else 0.0,
        "lost": 0.02 if default_networks else 0.0,  # the deterministic actor learns less well with lost readings
    }
    return Recipe("variational", use.why_unused or "none of the recipes for special cases applies", values)


def _suits_transitions(simulator: Simulator, given: Settings) -> bool:
    # A bank's state is a path that was simulated ahead, which no design drives.
    driven = any(
        "history" in model.observe_wants or ("state" in model.observe_wants and not model.bank)
        for model in simulator.problem.models
    )
    models = simulator.spec.models
    largest = max(width(variables) for model in models for variables in (model.parameters, model.predictions))
    continuous = not any(variable.discrete for model in models for variable in model.parameters)
    return driven and given.standardized and continuous and largest <= MOST_TRANSITION_PARAMETERS


def _suits_myopic(simulator: Simulator, given: Settings, use: LikelihoodUse) -> bool:
    """Not where a design limits the next ones, or shares a round with them: there the actor must look ahead."""
    spec = simulator.spec
    free = not spec.ordered and spec.batch == 1 and spec.horizon <= LONGEST_MYOPIC
    default_actor = given.actor.kind == "stochastic" and given.actor.adaptive
    return free and default_actor and (bool(spec.context) or use.likelihood.form == "finite")


def _suits_contrasts(simulator: Simulator, given: Settings, use: LikelihoodUse, needed: bool) -> bool:
    count, ordered = given.rewards.contrasts, simulator.problem.models[0].ordered
    require(
        not (count and ordered), "model.rewards.contrasts needs a simulator without stage or history. Leave it out."
    )
    if not use.allows(None if count is None else count > 0, "rewards.contrasts") or ordered or not needed:
        return False
    with seeded("contrasts"):
        gains = ContrastiveReward(use.likelihood, CONTRASTS).gains(simulator.pilot()[:128])
    return bool(gains.sum(1).mean() < LITTLE_INFORMATION)


def describe(recipe: Recipe, settings: Settings) -> str:
    """Which recipe runs, why, and with what, in a line."""
    encoder, rewards = settings.encoder, settings.rewards
    parts = {
        "the padded encoder": encoder.kind == "padded",
        "a deterministic actor": settings.actor.kind == "deterministic",
        "a second look": encoder.second_look and encoder.kind == "attention",
        "correlated exploration noise": settings.noise_correlation,
        "offsets by stage": settings.actor.learned_offsets or settings.actor.fixed_offsets,
        "expected-gain rewards": rewards.expected,
        f"{rewards.contrasts} contrasts": rewards.contrasts,
        f"{settings.optimizer.posterior_draws} reweighted draws": settings.optimizer.posterior_draws,
        f"discount {settings.critic.discount:g}": True,
        f"entropy {settings.entropy:.2g}": True,
        f"warm start {settings.warm_start:g}": True,
    }
    return f"{recipe.name}, since {recipe.reason}; with {', '.join(name for name, used in parts.items() if used)}"
