"""Choosing the fixed noise with which a stochastic actor is deployed."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..networks.actors import StochasticActor
from ..networks.agent import Agent, Follower
from ..problem.trajectories import Trajectories
from ..seeding import seeded
from ..simulation.simulator import Simulator

TEMPERATURES = (1.0, 1.0, 1.0, 1.0, 0.8, 0.8, 0.8, 0.8, 0.6, 0.6, 0.6, 0.4, 0.4, 0.2, 0.2, 0.0)
GREEDS = (30.0, 5.0, 2.0, 0.0)  # with a grid; the first never leaves its best design
ROUNDS = 4


@dataclass
class _Candidate:
    noise: Tensor
    temperature: float
    greed: float = 0.0
    total: float = 0.0


@torch.no_grad()
def settle_noise(
    agent: Agent,
    simulator: Simulator,
    utility: Callable[[Trajectories], Tensor],
    budget: int,
    seed: int,
    keep_steps: bool = False,
) -> int:
    """Keep the best of some noise tables and temperatures, by successive halving.

    With ``keep_steps``, the tables differ only in their picks of components and of choices.
    The candidates meet the same training simulations, never a score's. Returns how many
    trajectories that took, which is ``budget`` at most.
    """
    count = min(256, budget // (ROUNDS * len(TEMPERATURES)))
    if count < 8:
        return 0
    candidates: list[_Candidate] = []
    assert isinstance(agent.actor, StochasticActor)
    steps, kept = agent.noise[:, 1:].clone(), (agent.actor.continuous > 0) & keep_steps
    with seeded(seed, "noise"):
        for number, temperature in enumerate(TEMPERATURES):
            agent.redraw_noise(fanned=number % 4 != 0)
            agent.noise[:, 1:] = steps.where(kept, agent.noise[:, 1:])
            candidates.append(_Candidate(agent.noise.clone(), temperature))
    greed = getattr(agent.actor, "greed", None)
    if greed is not None:
        candidates[: len(GREEDS)] = [_Candidate(agent.noise.clone(), 0.0, own) for own in GREEDS]
        for candidate in candidates[len(GREEDS) :]:
            candidate.greed = float(greed)

    def deploy(candidate: _Candidate) -> None:
        agent.noise.copy_(candidate.noise)
        agent.temperature.fill_(candidate.temperature)
        if greed is not None:
            greed.fill_(candidate.greed)

    for level in range(ROUNDS):
        for candidate in candidates:
            deploy(candidate)
            for part in range(2**level, 2 ** (level + 1)):
                with seeded(seed, "settle", part):
                    batch = simulator.roll_out(Follower(agent), count, "train", part * count, agent.noise.device)
                candidate.total += float(utility(batch).mean())
        candidates = sorted(candidates, key=lambda candidate: -candidate.total)[: len(candidates) // 2]
    deploy(candidates[0])
    return ROUNDS * len(TEMPERATURES) * count
