"""Choosing the fixed noise with which a stochastic actor is deployed."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..networks.agent import Agent, Follower
from ..problem.trajectories import Trajectories
from ..seeding import seeded
from ..simulation.simulator import Simulator

TEMPERATURES = (1.0, 1.0, 1.0, 1.0, 0.8, 0.8, 0.8, 0.8, 0.6, 0.6, 0.6, 0.4, 0.4, 0.2, 0.2, 0.0)
ROUNDS = 4


@torch.no_grad()
def settle_noise(
    agent: Agent, simulator: Simulator, utility: Callable[[Trajectories], Tensor], budget: int, seed: int
) -> int:
    """Keep the best of some noise tables and temperatures, by successive halving.

    The candidates meet the same training simulations, never a score's. Returns how many
    trajectories that took, which is ``budget`` at most.
    """
    count = min(256, budget // (ROUNDS * len(TEMPERATURES)))
    if count < 8:
        return 0
    candidates = []
    with seeded(seed, "noise"):
        for temperature in TEMPERATURES:
            agent.redraw_noise()
            candidates.append([0.0, agent.noise.clone(), temperature])

    def deploy(candidate: list) -> None:
        agent.noise.copy_(candidate[1])
        agent.temperature.fill_(candidate[2])

    for level in range(ROUNDS):
        for candidate in candidates:
            deploy(candidate)
            for part in range(2**level, 2 ** (level + 1)):
                with seeded(seed, "settle", part):
                    batch = simulator.roll_out(Follower(agent), count, "train", part * count, agent.noise.device)
                candidate[0] += float(utility(batch).mean())
        candidates = sorted(candidates, key=lambda candidate: -candidate[0])[: len(candidates) // 2]
    deploy(candidates[0])
    return ROUNDS * len(TEMPERATURES) * count
