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

TEMPERATURES = (1.0, 1.0, 1.0, 1.0, 0.8, 0.8, 0.8, 0.8, 0.6, 0.6, 0.6, 0.4, 0.4, 0.2, 0.2, 0.0)  # one a candidate
GREEDY_LOGITS = (30.0, 5.0, 2.0, 0.0)  # of the candidates that lean on a grid; the first always takes its best design
ROUNDS = 4  # of halving, which leave one candidate


@dataclass
class _Deployment:
    noise: Tensor
    temperature: float
    greedy_logit: float | None
    total_utility: float = 0.0

    def install(self, agent: Agent) -> None:
        agent.noise.copy_(self.noise)
        agent.temperature.fill_(self.temperature)
        if self.greedy_logit is not None:
            agent.get_buffer("actor.greedy_logit").fill_(self.greedy_logit)


@torch.no_grad()
def select_noise(
    agent: Agent,
    simulator: Simulator,
    utility: Callable[[Trajectories], Tensor],
    budget: int,
    seed: int,
    keep_continuous: bool,
) -> int:
    """Give ``agent`` the best of some noise tables and temperatures, by successive halving (Karnin and others, 2013).

    With ``keep_continuous``, the tables differ only in the components and the choices that they pick.
    All candidates meet the same training simulations. Returns how many that took, which is ``budget`` at most.
    """
    count = min(256, budget // (ROUNDS * len(TEMPERATURES)))
    if count < 8:  # too few to tell the candidates apart
        return 0
    with seeded(seed, "noise"):
        candidates = _candidates(agent, keep_continuous)
    for level in range(ROUNDS):
        for candidate in candidates:
            candidate.install(agent)
            for part in range(2**level, 2 ** (level + 1)):
                with seeded(seed, "settle", part):
                    batch = simulator.roll_out(Follower(agent), count, "train", part * count, agent.noise.device)
                candidate.total_utility += float(utility(batch).mean())
        candidates = sorted(candidates, key=lambda candidate: -candidate.total_utility)[: len(candidates) // 2]
    candidates[0].install(agent)
    return ROUNDS * len(TEMPERATURES) * count


def _candidates(agent: Agent, keep_continuous: bool) -> list[_Deployment]:
    actor, candidates = agent.actor, []
    assert isinstance(actor, StochasticActor)
    trained, kept = agent.noise[:, 1:].clone(), (actor.continuous > 0) & keep_continuous
    for number, temperature in enumerate(TEMPERATURES):
        agent.redraw_noise(simplex=number % 4 != 0)
        agent.noise[:, 1:] = trained.where(kept, agent.noise[:, 1:])
        candidates.append(
            _Deployment(agent.noise.clone(), temperature, float(actor.greedy_logit) if actor.grid else None)
        )
    if actor.grid:
        candidates[: len(GREEDY_LOGITS)] = [_Deployment(agent.noise.clone(), 0.0, logit) for logit in GREEDY_LOGITS]
    return candidates
