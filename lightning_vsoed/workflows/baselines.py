"""The baselines of a problem with no likelihood, which are trained as a policy is: a fixed design and a greedy one."""

import inspect
import math
import sys
from typing import Any

import msgspec
import torch

from ..advisors.policy import Policy
from ..files import StrPath
from ..networks.actors import StochasticActor
from ..networks.agent import Agent, Follower
from ..problem.goal import Goal
from ..problem.problem import Problem
from ..seeding import seeded
from ..simulation.simulator import Simulator
from ..training.data import TrajectoryDataModule, default_batch_size
from ..training.module import VsOEDModule
from .closing import BATCHES
from .quick_design import TRUTHS, quick_design, rough_utility
from .train import fit

CLEAR_LEAD = 0.3  # nats; the best of many rough scores leads by less than this by luck
CHANGES: dict[str, dict[str, Any]] = {
    # No lookahead: each design is paid for its own experiment alone.
    "greedy": {"critic": {"discount": 0.0}, "rewards": {"kind": "incremental"}},
    # No feedback: the actor sees only the stage.
    "fixed": {"critic": {"discount": 1.0, "trace": 0.8}, "actor": {"adaptive": False, "modes": 1}},
}


def default_iterations(policy: Policy | None, horizon: int) -> int:
    """As many trajectories as the policy had, but no more than it went through in a minute."""
    if policy is None:
        return 150
    past = policy.provenance
    affordable = past.trajectories * min(1, 60 / max(past.seconds, 1e-9))
    return min(2_000, max(2, math.ceil(affordable / (BATCHES * default_batch_size(horizon, policy.agent.spec.grid)))))


def shares_networks(policy: Policy | None) -> bool:
    """The paper's networks are too slow to train again, so their baselines get the default recipe."""
    return policy is not None and policy.agent.spec.encoder.kind == "attention"


def baseline_settings(name: str, policy: Policy | None) -> dict[str, Any]:
    """The settings that ``policy`` was trained with, but for those that make the baseline what it is."""
    settings: dict[str, Any] = {"auxiliary": 0.0}
    if policy is not None and shares_networks(policy):
        spec, past = policy.agent.spec, policy.provenance
        known = inspect.signature(VsOEDModule).parameters.keys() - {"problem", "goal", "iterations", "seed"}
        # Older files hold no settings, but their networks' shapes tell some.
        settings["auxiliary"] = 0.3 if len(spec.targets) > len(past.goal.given()) else 0.0
        settings |= {key: msgspec.to_builtins(getattr(spec, key)) for key in ("encoder", "posterior", "actor")}
        settings |= {key: value for key, value in past.settings.items() if key in known}
        settings["encoder"] = settings["encoder"] | {
            "transitions": bool(spec.encoder.transitions),
            "grid": bool(spec.grid),
        }
        settings.setdefault("lost", 0.0)
        if name == "fixed":
            settings["noise_correlation"] = 0.0
    return settings | {group: settings.get(group, {}) | changes for group, changes in CHANGES[name].items()}


def _start_well(agent: Agent, policy: Policy, simulator: Simulator, seed: int) -> None:
    """One design of many has a faint gradient, too faint to find a good sequence in a minute from nothing."""
    if not isinstance(agent.actor, StochasticActor):
        return
    best, utility = quick_design(policy, simulator, seed)
    with seeded(seed, "start"):
        own = simulator.roll_out(Follower(agent), 1, "train").designs[None]
        lead = utility - float(rough_utility(policy, simulator, seed)(own, TRUTHS))
    if lead > CLEAR_LEAD:
        agent.actor.centre_on(torch.cat([agent.encode(best[None, k], best[None, :k]) for k in range(len(best))]))


def train_baseline(
    name: str,
    policy: Policy | None,
    problem: Problem,
    goal: Goal,
    iterations: int,
    seed: int,
    bank_dir: StrPath | None = None,
    progress: bool = False,
) -> Policy:
    """It starts from the policy's posterior networks, so that a variational score is fair to it."""
    same = policy if policy is not None and policy.spec.weights(policy.provenance.goal) == goal.given() else None
    module = VsOEDModule(problem, goal, iterations=iterations, seed=seed + 1, **baseline_settings(name, same))
    if same is not None and shares_networks(same):
        own, theirs = ((spec.grid, spec.detected) for spec in (module.agent.spec, same.agent.spec))
        if own != theirs:  # another machine may have rounded otherwise, and an earlier release detected nothing
            module.build(module.settings, *theirs)
        module.agent.belief.load_state_dict(same.agent.belief.state_dict())
        if name == "fixed":
            _start_well(module.agent, same, Simulator(problem, bank_dir), seed)
    size = default_batch_size(problem.horizon, module.agent.spec.grid)  # as default_iterations counts it
    data = TrajectoryDataModule(size, BATCHES, bank_dir=None if bank_dir is None else str(bank_dir))
    fit(module, data, None, iterations, None, progress and sys.stderr.isatty())
    if module.agreed_signal:
        raise KeyboardInterrupt
    return module.policy()
