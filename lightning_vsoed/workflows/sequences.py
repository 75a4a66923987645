"""A fixed design without training: the best of a few sequences, by a rough score."""

import math

import torch
from torch import Tensor

from ..advisors.policy import Policy
from ..inference.likelihood import likelihoods_of
from ..seeding import seeded
from ..simulation.designer import Designer, Proposal
from ..simulation.simulator import Simulator

SEQUENCES, RUNS = 6, 32  # of each kind; and the runs that each is tried on


def best_sequence(policy: Policy, simulator: Simulator, contrastive: bool, seed: int) -> tuple[Tensor, float]:
    """``[horizon, design]``, and its rough utility."""
    with seeded(seed, "sequences"):
        sequences = _sequences(policy, simulator)
    rough = torch.stack([rough_utility(policy, simulator, x, contrastive, seed) for x in sequences])
    return sequences[rough.argmax()], float(rough.max())


def _sequences(policy: Policy, simulator: Simulator) -> Tensor:
    """Some that the policy makes, some at random, and some that stay in a corner: ``[count, horizon, design]``."""
    space = simulator.problem.design
    upper = (torch.rand(SEQUENCES, space.size) < 0.5).unique(dim=0)
    designers: list[tuple[Designer, int]] = [
        (policy.designer(), SEQUENCES),
        (simulator.random, SEQUENCES),
        (lambda history: Proposal(space.corner(upper, history.designs)), len(upper)),
    ]
    return torch.cat([simulator.roll_out(designer, count, "train").designs for designer, count in designers])


def replay(sequence: Tensor) -> Designer:
    return lambda history: Proposal(sequence[history.stage].expand(len(history), -1))


@torch.no_grad()
def rough_utility(policy: Policy, simulator: Simulator, sequence: Tensor, contrastive: bool, seed: int) -> Tensor:
    """On the same few runs for every sequence. Contrasts help where the policy's posterior is lost."""
    with seeded(seed, "fixed"):
        batch, belief = simulator.roll_out(replay(sequence), RUNS, "train"), policy.agent.belief
        log_q, log_priors = belief.assess(batch).log_q, belief.log_priors(batch)
        gains = {target: (log_q[target][:, -1] - log_priors[target]).mean() for target in policy.weights}
        if contrastive and len(simulator.problem.models) == 1:
            likelihood = likelihoods_of(simulator)[0]
            draws = torch.cat([batch.parameters[:, None], likelihood.prior_draws(127).expand(RUNS, -1, -1)], 1)
            spce = likelihood.log_prob(draws, batch.history()).log_softmax(1)[:, 0].mean() + math.log(128)
            gains["parameters"] = gains["parameters"].fmax(spce)
    return sum(w * gains[target] for target, w in policy.weights.items()) - batch.costs.sum(1).mean()
