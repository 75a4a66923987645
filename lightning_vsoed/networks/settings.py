"""Plain specifications of the networks. A policy file holds them, and networks are built from them."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from .. import limits
from ..aliases import adopt_former_fields
from ..errors import require, require_count
from ..problem.spec import Blocks, ProblemSpec
from ..problem.variables import fill_defaults

Activation = Literal["silu", "relu"]
Ranges = dict[str, tuple[float, float]]


def require_within(value: float | None, name: str, low: float = 0.0, high: float = math.inf) -> None:
    bounds = f"{low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
    require(
        value is None or (low <= value <= high and math.isfinite(value)), f"{name} is {value}; it must be {bounds}."
    )


def check_layers(sizes: tuple[int, ...], name: str, fewest: int = 0) -> None:
    require_count(len(sizes), f"The number of layers in {name}", fewest, limits.LAYERS)
    for size in sizes:
        require_count(size, f"A layer's size in {name}", 1, limits.WIDTH)


@dataclass(frozen=True)
class EncoderSettings:
    """How the history is read.

    Args:
        kind: "attention" is one network for all stages. "padded" is the paper's: the actor reads
            the zero-padded history, and each stage has posterior networks of its own.
        width: Units in the attention encoder's layers.
        blocks: Residual blocks after the attention.
        second_look: Attend to the history again, by distance from the first anchor.
        transitions: Read each result as a change from the one before, and add evidence up as precisions do.
        grid: Add up a table of the likelihood on a grid of the parameters.
    """

    kind: Literal["attention", "padded"] = "attention"
    width: int = 128
    blocks: int = 1
    second_look: bool | None = None
    transitions: bool | None = None
    grid: bool | None = None

    def __post_init__(self) -> None:
        require_count(self.width, "encoder.width", 2, limits.WIDTH)
        require_count(self.blocks, "encoder.blocks", 0, limits.LAYERS)


@dataclass(frozen=True)
class PosteriorSettings:
    """The family of the variational posteriors.

    Args:
        kind: "mixture" is a Gaussian mixture in the prior's standardised space. "bounded-mixture" is
            the paper's, in the problem's units and truncated to the support. "flow" is a normalizing flow.
        components: Components of a mixture.
        correlations: In a "mixture", how many preceding variables each one may correlate with.
        features: Hidden layers of a network that all outputs share.
        hidden: Hidden layers of each output's own network.
        classifier: Hidden layers of the model classifier.
        activation: Activation of all these layers.
        mean_range: For "bounded-mixture", the range of the means by variable's name, or for all
            "parameters" or "prediction". It is taken from the prior where none is given.
        scale_range: The same for the standard deviations.
        coupling: The flow's layers. One dimension always gets splines.
        transforms: Complete transformations of the flow, two coupling layers each.
        located: Start the flow with a shift and a scale read from the history.
    """

    kind: Literal["mixture", "bounded-mixture", "flow"] = "mixture"
    components: int = 8
    correlations: int = 3
    features: tuple[int, ...] = ()
    hidden: tuple[int, ...] = ()
    classifier: tuple[int, ...] = ()
    activation: Activation = "silu"
    mean_range: Ranges | None = None
    scale_range: Ranges | None = None
    coupling: Literal["affine", "spline"] = "spline"
    transforms: int = 1
    located: bool = True

    def __post_init__(self) -> None:
        require_count(self.components, "posterior.components", 1, 256)
        require_count(self.correlations, "posterior.correlations", 0, limits.LAYERS)
        require_count(self.transforms, "posterior.transforms", 1, limits.LAYERS)
        for name in ("features", "hidden", "classifier"):
            check_layers(getattr(self, name), f"posterior.{name}")
        for name, (low, high) in (self.mean_range or {}).items():
            require(low < high, f"posterior.mean_range.{name} is the empty range {low:g} to {high:g}.")
        for name, (low, high) in (self.scale_range or {}).items():
            require(0 < low < high, f"posterior.scale_range.{name} must rise from above 0, unlike {low:g} to {high:g}.")


@dataclass(frozen=True)
class ActorSettings:
    """The network that picks designs.

    Args:
        kind: "stochastic" is a small mixture, trained by the clipped likelihood-ratio gradient.
            "deterministic" is the paper's, trained through a Q critic; it has no discrete designs.
        hidden: Hidden layers.
        activation: Their activation.
        modes: Components of the stochastic actor's mixture.
        adaptive: Without it the actor sees the stage alone, and learns a fixed design.
        pattern: The former name of learned_offsets.
        homes: The former name of fixed_offsets.
        learned_offsets: Add a learned offset for each stage to the stochastic actor's actions. The offsets start at
            random with this standard deviation (a design's range is 3 to 32 such units), which spreads designs out.
        fixed_offsets: Add a fixed random offset for each stage to the deterministic actor's logits, with this standard
            deviation. Its entropy term then pulls it toward these offsets, and not toward the middle of the range.
    """

    kind: Literal["stochastic", "deterministic"] = "stochastic"
    hidden: tuple[int, ...] = (128, 128)
    activation: Activation = "silu"
    modes: int = 3
    adaptive: bool = True
    pattern: float | None = None
    homes: float | None = None
    learned_offsets: float | None = None
    fixed_offsets: float = 0.0

    def __post_init__(self) -> None:
        adopt_former_fields(self, "actor.")
        check_layers(self.hidden, "actor.hidden", fewest=1)
        require_count(self.modes, "actor.modes", 1, 256)
        require_within(self.learned_offsets, "actor.learned_offsets", high=32)
        require_within(self.fixed_offsets, "actor.fixed_offsets", high=4)
        require(
            not self.fixed_offsets or self.kind == "deterministic",
            "actor.fixed_offsets, formerly actor.homes, is for the deterministic actor.",
        )


@dataclass(frozen=True)
class GridSpec:
    cells: tuple[int, ...]  # along each parameter
    knots: tuple[int, ...]  # of the likelihood's table, along each design variable
    scanned: tuple[int, ...]  # how many of those the actor is told the gain of
    varying: bool  # whether the noise depends on the design or the parameters
    interpolated: bool = False  # whether a design is read between the knots about it, and not at the nearest

    def __post_init__(self) -> None:
        fill_defaults(self)
        for sizes in (self.cells, self.knots, self.scanned):
            require_count(len(sizes), "The number of a grid's axes", 1, limits.LAYERS)
            require_count(min(sizes), "A grid's axis", 2, limits.FLAT)


@dataclass(frozen=True)
class DetectedHints:
    """What tests on one model's likelihood have found."""

    exchangeable: Blocks
    places: Blocks


@dataclass(frozen=True)
class AgentSpec:
    """All that decides the shapes of an agent's weights."""

    problem: ProblemSpec
    encoder: EncoderSettings
    posterior: PosteriorSettings
    actor: ActorSettings
    targets: tuple[Literal["model", "parameters", "prediction"], ...]  # those with a posterior
    every_stage: bool  # whether there are posteriors before the last stage
    grid: GridSpec | None = None
    lost: bool = False  # whether it takes readings that were lost
    fixed: bool = False  # whether a table of designs takes the actor's place
    detected: tuple[DetectedHints, ...] = ()  # one for each model, or none

    def __post_init__(self) -> None:
        size = sum(len(space.names) for space in self.problem.design)
        require(
            len(self.detected) in (0, len(self.problem.models))
            and all(len(block) == size for hints in self.detected for block in hints.places),
            "The detected hints do not fit the problem.",
        )
        require(
            self.targets and set(self.targets) <= set(self.problem.targets()),
            f"The problem has no posterior for {self.targets}.",
        )
        require(
            self.every_stage or self.encoder.kind == "padded",
            "The attention encoder has a posterior at every stage.",
        )
        require(
            self.encoder.kind == "attention" or not (self.lost or self.problem.context or self.problem.batch > 1),
            "The padded encoder takes no context, batches or lost readings. Set model.encoder.kind to attention.",
        )
        require(
            not any(v.discrete for model in self.problem.models for v in model.parameters)
            or (self.posterior.kind == "mixture" and not self.encoder.transitions),
            "A discrete parameter needs model.posterior.kind mixture, and no model.encoder.transitions.",
        )
        require(
            self.actor.kind == "stochastic" or not self.problem.design_space().choices,
            "The deterministic actor cannot pick from a Choice. Set model.actor.kind to stochastic.",
        )

    def hinted_problem(self) -> ProblemSpec:
        """The problem as the networks take it: with the detected hints, wherever it declares none."""
        models = tuple(
            replace(model, exchangeable=model.exchangeable or hints.exchangeable, places=model.places or hints.places)
            for model, hints in zip(self.problem.models, self.detected, strict=False)
        )
        return replace(self.problem, models=models) if models else self.problem
