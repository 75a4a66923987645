"""A policy's predictive distribution of the next result, by which it checks results without the simulator."""

import math
from contextlib import suppress
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..errors import SimulationError, require
from ..networks.agent import Agent, Follower
from ..networks.layers import float32_weights, mlp
from ..numerics.fitting import minimize
from ..problem.candidates import Candidates
from ..problem.design import DesignSpace
from ..problem.trajectories import History
from ..problem.variables import width
from ..seeding import seeded
from ..simulation.designer import Proposal
from ..simulation.simulator import Simulator

COMPONENTS = 3  # of the normal mixture that predicts a reading
COLUMNS = 64  # the most readings of an observation that are predicted
EXPERIMENTS, STEPS = 16_384, 400  # the most that a fit simulates, and the most steps that it takes
FEWEST_ITERATIONS = 20  # before these, the agent's state says too little to be worth a fit
FEWEST_RUNS = 64  # a third are held out, and fewer would leave the thresholds to chance
SURPRISE_CAP = 6  # about 3.5 standard deviations, so that one outlier does not make a whole run surprising
SINGLE, USUAL, ACCUMULATED = range(3)  # the entries of ``thresholds``


class StateReader:
    """Follows a history as the policy does, and keeps what the actor knew of it."""

    def __init__(self, agent: Agent) -> None:
        self.agent, self.follower = agent, Follower(agent, self._act)

    def _act(self, state: Any, *rest: Any) -> Proposal:
        self._known = state.features[:, 0]
        return self.agent.act(state, *rest)

    def __call__(self, history: History) -> tuple[Tensor, Tensor]:
        """The policy's own design, and the state ``[batch, size]`` that it chose it in."""
        return self.follower(history).design, self._known


def embedded(space: DesignSpace, designs: Tensor) -> Tensor:
    """``[..., design] -> [..., size]``, in which like designs are near each other and a range is about 2 long."""
    position, parts = space.position(designs).float(), []
    for part, choice in space.choices:
        if choice.labelled:
            position[..., part.actions] = 0
            index = choice.index(designs[..., part.columns.start])
            table = isinstance(choice, Candidates)
            parts.append(choice.features[index] / 2 if table else F.one_hot(index % 64, min(64, len(choice.values))))  # type: ignore[attr-defined]
    return torch.cat([position, *parts], -1)


class PredictiveCheck(nn.Module):
    """A small network that predicts the next result, with thresholds that simulated runs stay below.

    It also knows which of a simulator's plain values are counts, since those declare no support.
    """

    whole: Tensor
    counts: Tensor
    scaling: Tensor
    thresholds: Tensor

    @float32_weights()
    def __init__(self, agent: Agent, inputs: int) -> None:
        """With no ``inputs`` there is no network."""
        super().__init__()
        observed = width(agent.spec.problem.observations)
        self.columns = min(observed, COLUMNS)
        self.network = mlp(inputs, (64, 64), 3 * COMPONENTS * self.columns, gain=0.3) if inputs else None
        self.register_buffer("whole", torch.zeros(observed))  # 1 for a column of whole numbers
        self.register_buffer("counts", torch.zeros(observed))  # 1 if they stop at 0 too
        self.register_buffer("scaling", torch.ones(2, inputs))
        self.register_buffer("thresholds", torch.zeros(3))

    @classmethod
    def fit(cls, agent: Agent, simulator: Simulator, iterations: int, trajectories: int) -> "PredictiveCheck":
        """From the pilot and some fresh runs. The effort is a small share of the training's so far."""
        horizon = simulator.problem.horizon
        count = min(max(FEWEST_RUNS, EXPERIMENTS // horizon), trajectories // 8)
        check = cls(agent, 0)
        # The banks may be missing on a machine where only a checkpoint is opened.
        at_hand = all(store.folder.exists() for store in simulator.banks.values())
        if iterations >= FEWEST_ITERATIONS and count >= FEWEST_RUNS and at_hand:
            with seeded("watch"), torch.inference_mode(False), torch.no_grad(), suppress(SimulationError):
                inputs, results = _simulate(agent, simulator, count)
                check = cls(agent, inputs.shape[-1])
                check._train(inputs[count // 3 :].flatten(0, 1), results[count // 3 :].flatten(0, 1), 5 * iterations)
                check._set_thresholds(check.surprise(inputs[: count // 3], results[: count // 3]))
        for i, column in enumerate(() if simulator.explicit else simulator.pilot().observations.flatten(0, 1).T):
            if column.equal(column.round()) and column.abs().max() < 1e6 and len(column.unique()) > 3:
                check.whole[i] = 1
                check.counts[i] = agent.belief.features.lowest[i] >= 0
        return check.requires_grad_(False)

    @torch.no_grad()
    def require_fit(self, agent: Agent) -> None:
        """Refuse a network from a file, if it does not read what ``agent`` gives."""
        if self.network is not None:
            spec = agent.spec.problem
            sizes = (0, agent.space.size), (0, width(spec.observations)), (width(spec.context),)
            designs, observations, context = (torch.zeros(1, *size, dtype=torch.float64) for size in sizes)
            design, state = StateReader(agent)(History(designs, observations, context))
            inputs = state.shape[-1] + embedded(agent.space, design).shape[-1]
            require(inputs == self.scaling.shape[1], "its predictive check does not fit its networks")

    def mixture(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Log weights, means and scales of the scaled readings, ``[..., columns, components]`` each."""
        assert self.network is not None
        out = self.network(((inputs - self.scaling[0]) / self.scaling[1]).clamp(-8, 8))
        weight, mean, scale = out.unflatten(-1, (3, self.columns, COMPONENTS)).unbind(-3)
        return weight.log_softmax(-1), mean + torch.linspace(-1, 1, COMPONENTS), 0.02 + F.softplus(2 * scale)

    def _terms(self, inputs: Tensor, results: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each component: its log weight, half the squared distance to it, and its log scale."""
        log_weight, mean, scale = self.mixture(inputs)
        z = (results[..., : self.columns, None].nan_to_num() - mean) / scale
        return log_weight, z.square() / 2, scale.log()

    def surprise(self, inputs: Tensor, results: Tensor) -> Tensor:
        """About half the square of the worst reading's standard deviations: ``[...]``, NaN if all are lost."""
        log_weight, distance, _ = self._terms(inputs, results)
        # A short fit leaves wide components of almost no weight, which would excuse any result.
        each = -(log_weight + 2 * (log_weight + 3).clamp(max=0) - distance).logsumexp(-1)
        lost = results[..., : self.columns].isnan()
        return each.masked_fill(lost, 0).amax(-1).masked_fill(lost.all(-1), math.nan)

    def accumulated(self, surprise: Tensor) -> Tensor:
        """How far the surprises up to each stage lie above the usual together, ``[batch, k]``."""
        excess = (surprise.clamp(max=SURPRISE_CAP) - self.thresholds[USUAL]).nan_to_num()
        return excess.cumsum(1) / torch.arange(1, surprise.shape[1] + 1).sqrt()

    def _train(self, inputs: Tensor, results: Tensor, steps: int) -> None:
        self.scaling = torch.stack([inputs.mean(0), inputs.std(0).clamp(min=0.05)])

        def loss() -> Tensor:
            rows = torch.randint(len(inputs), (256,))
            log_weight, distance, log_scale = self._terms(inputs[rows], results[rows])
            log_prob = (log_weight - distance - log_scale).logsumexp(-1)
            return -log_prob.masked_fill(results[rows, : self.columns].isnan(), 0).mean()

        minimize(self.parameters(), loss, min(steps, STEPS), weight_decay=0.1)

    def _set_thresholds(self, surprise: Tensor) -> None:
        """Each lies well above 99.5% of the held-out runs, because the network's tails are rough."""
        self.thresholds[USUAL] = surprise.clamp(max=SURPRISE_CAP).nanmean()
        worst, accumulated = surprise.nan_to_num().amax(1), self.accumulated(surprise).amax(1)
        self.thresholds[SINGLE] = (1.5 * worst.quantile(0.995)).clamp(min=2 * SURPRISE_CAP)
        self.thresholds[ACCUMULATED] = 1 + 1.2 * accumulated.quantile(0.995)


def scaled(agent: Agent, observations: Tensor) -> Tensor:
    """Results as the network predicts them: standardized, with their tails drawn in."""
    features = agent.belief.features
    return (3 * ((observations - features.centre) / (3 * features.scale)).asinh()).float()


def unscaled(agent: Agent, results: Tensor) -> Tensor:
    """The inverse of :func:`scaled`, for the first columns."""
    centre, scale = (x[: results.shape[-1]] for x in (agent.belief.features.centre, agent.belief.features.scale))
    return centre + 3 * scale * (results.double() / 3).sinh()


def _simulate(agent: Agent, simulator: Simulator, count: int) -> tuple[Tensor, Tensor]:
    """Inputs and results, ``[count, horizon, .]``. Half the runs have some random designs, as a user's may."""
    reader, inputs = StateReader(agent), []
    straying = 0.6 * (2 * torch.rand(count, 1) - 1)

    def designer(history: History) -> Proposal:
        design, state = reader(history)
        design = design.where(torch.rand(count, 1) > straying, agent.space.random(history.designs))
        inputs.append(torch.cat([state, embedded(agent.space, design)], -1))
        return Proposal(design)

    batch = simulator.roll_out(designer, count, "train", lost=0.05 * getattr(agent.spec, "lost", False))
    return torch.stack(inputs, 1), scaled(agent, batch.observations)
