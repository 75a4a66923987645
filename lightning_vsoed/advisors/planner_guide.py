"""What a trained policy lends the planner: posterior draws, designs to start from, and foresight.

A network's last digits depend on its batch, and resampling would blow them up. So whatever reaches the
particles or the search is computed one history at a time.
"""

import math

import torch
from torch import Tensor

from ..design.fantasies import Truths, extended, repeated
from ..design.gain import information
from ..design.groups import predictions
from ..design.utility import Utility, planned
from ..inference.observations import Output, joint_distribution
from ..inference.particles import Particles
from ..networks.agent import Follower
from ..problem.distributions import draw_seed
from ..problem.trajectories import History
from ..seeding import seeded
from .policy import Policy

DRAWS = 24  # of the actor
ROLLOUTS, CONTRASTS, FURTHEST = 48, 96, 64


class PolicyGuide:
    def __init__(self, policy: Policy) -> None:
        self.policy = policy

    def reads(self, history: History) -> Tensor:
        """Which rows the policy can take, ``[batch]``."""
        policy, told = self.policy, history.observations[:, : history.stage - history.pending]
        fits = history.stage <= policy.horizon and history.pending < policy.spec.batch
        return (~told.isnan().any(2).any(1) | getattr(policy, "takes_missing", False)) & fits

    def __call__(self, history: History, model: int, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Draws of the network's posterior, as a ``Guide`` of the particles' moves."""
        drawn, ratio = parameters.clone(), parameters.new_full(parameters.shape[:2], -math.inf)
        key, count = draw_seed(), parameters.shape[1]
        for row in (self.reads(history) & self.policy.has_posterior(history.stage)).nonzero()[:, 0].tolist():
            beliefs = self.policy.believe(history[row : row + 1])
            if beliefs.has("parameters", model):
                with seeded(key):
                    own = beliefs.sample("parameters", model, count)[0]
                drawn[row] = own.where(own.isfinite(), drawn[row])
                before, after = beliefs.log_prob(model, torch.cat([parameters[row], drawn[row]])[None])[0].split(count)
                ratio[row] = (before - after).nan_to_num(-math.inf, -math.inf, -math.inf)
        return drawn, ratio

    def suggestions(self, history: History) -> Tensor:
        """The policy's own design, then other draws of its actor: ``[batch, 1 + DRAWS, design]``."""
        key, rows = draw_seed(), []
        for own in (history[row : row + 1] for row in range(len(history))):
            with seeded(key):
                design = Follower(self.policy.agent)(own).design
                rows.append(torch.cat([design[:, None], self.policy.agent.draws(own, DRAWS, 2.0)], 1))
        return torch.cat(rows)

    def lead(self, utility: Utility, ours: Tensor, later: Tensor | None, its: Tensor) -> Tensor:
        """By how many standard errors the planner's design and plan do better than the policy's, ``[batch]``.

        Either is followed by the policy, on the same simulated truths and with the same noise.
        """
        key, leads = draw_seed(), []
        for row in range(0, len(ours), 8):
            rows = slice(row, row + 8)
            particles = utility.particles[row * utility.copies : (row + 8) * utility.copies]
            with seeded(key):
                plan = None if later is None else later[rows]
                gaps = self._roll_out(utility, particles, torch.stack([ours[rows], its[rows]], 1), plan)
            leads.append(gaps.mean(1) / (gaps.std(1) / math.sqrt(gaps.shape[1]) + 1e-6))
        return torch.cat(leads).nan_to_num(0.0)

    def _roll_out(self, utility: Utility, particles: Particles, first: Tensor, later: Tensor | None) -> Tensor:
        """``first [batch, 2, design]`` to the differences between the two arms, ``[batch, rollouts]``."""
        copies, space, likelihood = utility.copies, utility.space, utility.likelihoods[0]
        exact = list(utility.weights) == ["parameters"] and len(utility.likelihoods) == 1
        exact &= not likelihood.model.nuisance.variables
        count = ROLLOUTS // copies // (3 if exact else 1)
        truths, history = Truths(particles, count, 2), repeated(particles.history, 2 * count)
        design = first.repeat_interleave(copies, 0).flatten(0, 1).repeat_interleave(count, 0)
        ours = (torch.arange(len(design)) // count % 2 == 0)[:, None]
        rivals = torch.cat([truths.draws[0], particles.draws(0, CONTRASTS - 1).repeat_interleave(2 * count, 0)], 1)
        start, follower, worth = history.stage, Follower(self.policy.agent), torch.zeros(len(design))
        readings: list[Output] = []
        end = min(space.horizon, start + FURTHEST)
        for step in range((end if self.policy.has_posterior(end) else space.horizon) - start):
            if step:
                design = follower(history.before(history.stage, self.policy.spec.batch)).design
                if later is not None and step <= later.shape[1]:
                    action = later[:, step - 1].repeat_interleave(2 * count * copies, 0)
                    design = planned(space, action, history.designs).where(ours, design)
            worth -= utility.cost(design[:, None], history)
            readings += likelihood.outputs(rivals, design[:, None], history, False) if exact else []
            history = extended(history, design, truths.observe(design, history))
        if exact:
            seen = history.observations[:, start:].flatten(1)
            worth += utility.weights["parameters"] * information(
                joint_distribution(readings, len(seen), CONTRASTS), seen=seen
            )
        else:
            worth += self._believed(utility.weights, particles, truths, history)
        worth = worth.view(-1, 2, count)
        return (worth[:, 0] - worth[:, 1]).view(len(first), -1)

    def _believed(self, weights: dict[str, float], particles: Particles, truths: Truths, history: History) -> Tensor:
        """The network's log posterior of the truth, as in training. It favours the designs that the policy knows."""
        beliefs, total = self.policy.believe(history), torch.zeros(len(history))
        if "model" in weights and beliefs.log_models is not None:
            total += weights["model"] * beliefs.log_models.gather(1, truths.model[:, None])[:, 0]
        for model, draws in enumerate(truths.draws):
            own = torch.zeros_like(total)
            if "parameters" in weights and beliefs.has("parameters", model):
                values = draws[..., : particles.filter.coordinates[model].columns_of_interest]
                own += weights["parameters"] * beliefs.log_prob(model, values)[:, 0]
            if "prediction" in weights and beliefs.has("prediction", model):
                sets = draws.view(truths.groups, -1, draws.shape[2])
                true, key = (
                    predictions(particles, model, sets, history.context[:: sets.shape[1]], coupled=True),
                    draw_seed(),
                )
                for index, rows in enumerate(torch.arange(len(history)).chunk(truths.groups)):
                    with seeded(key):  # a normal fitted to the network's draws stands in for its density
                        spread, centre = torch.std_mean(
                            self.policy.believe(history[rows]).sample("prediction", model, 64), 1
                        )
                    own[rows] -= weights["prediction"] * (
                        ((true[index] - centre) / spread).square() / 2 + spread.log()
                    ).sum(1)
            total += own.where(truths.model == model, 0.0)
        return total
