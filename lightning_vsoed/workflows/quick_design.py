"""A fixed design in a second or so, to hold a policy against, or for a trained fixed design to start from."""

from dataclasses import replace

import torch
from torch import Tensor

from ..advisors.planner import Planner
from ..advisors.policy import Policy
from ..design.sequence_search import SequenceUtility, best_of, scattered
from ..design.sequences import Sequences
from ..inference.likelihood import why_no_likelihood
from ..seeding import seeded
from ..simulation.designer import replay
from ..simulation.simulator import Simulator

STARTS = 6  # of each kind: the policy's own, scattered ones, and ones that stay in a corner
TRUTHS, CONTRASTS = 32, 128  # enough to tell a good design from a poor one


def rough_utility(policy: Policy, simulator: Simulator, seed: int) -> SequenceUtility:
    """By the likelihood if there is one, and else by the policy's posterior networks."""
    if not why_no_likelihood(simulator):
        return replace(Planner(simulator.problem, goal=policy.weights).joint_utility(), contrasts=CONTRASTS)

    @torch.no_grad()
    def variational(designs: Tensor, truths: int) -> Tensor:
        with seeded(seed, "fixed"):
            batch, belief = simulator.roll_out(replay(designs), truths, "train"), policy.agent.belief
            log_q, log_priors = belief.assess(batch).log_q, belief.log_priors(batch)
        gain = sum(w * (log_q[target][:, -1] - log_priors[target]) for target, w in policy.weights.items())
        return (gain - batch.costs.sum(1)).mean()

    return lambda designs, truths: torch.stack([variational(own, truths) for own in designs[0]])[None]


def quick_design(policy: Policy, simulator: Simulator, seed: int) -> tuple[Tensor, float]:
    """``[horizon, design]``, and its rough utility."""
    space, utility = policy.space, rough_utility(policy, simulator, seed)
    sequences = Sequences(space, torch.zeros(1, 0, space.size).double(), space.horizon)
    with seeded(seed, "sequences"):
        own = sequences.encode(simulator.roll_out(policy.designer(), STARTS, "train").designs[None].double())
        shares = torch.rand(1, STARTS, 1, space.action_size).double().expand(-1, -1, space.horizon, -1)
        corners = sequences.from_shares(shares.round().where(sequences.continuous, shares))
        starts = torch.cat([own, scattered(sequences, STARTS), corners], 1)
        best = sequences.decode(best_of(utility, sequences, starts, TRUTHS, 1))
        return best[0, 0], float(utility(best, TRUTHS))
