"""A trained policy: all that is needed to run the real experiment."""

from typing import Any

import torch
from torch import Tensor

from ..errors import require
from ..files import StrPath
from ..live.advisor import Advisor
from ..live.checks import Diagnosis
from ..live.contract import Judge
from ..networks.agent import Agent, Follower
from ..networks.heads import Posteriors
from ..networks.layers import set_bf16
from ..problem.trajectories import History
from ..simulation.designer import Designer
from ..simulation.simulator import Simulator
from .beliefs import NetworkBeliefs
from .diagnostics import PolicyDiagnostics
from .file import Provenance, read_policy, write_policy
from .network_predictive import NetworkPredictive, network_predictives
from .predictive_check import PredictiveCheck


class Policy(Advisor):
    """Picks each next design from the results so far. It needs neither the simulator nor Lightning.

    Attributes:
        provenance: Goal, settings, command, seed, training curve and recorded scores.
    """

    kind = "policy"
    amortized, exact_posterior = True, False

    def __init__(self, agent: Agent, provenance: Provenance, check: PredictiveCheck | None = None) -> None:
        super().__init__(agent.spec.problem)
        self.agent, self.provenance = agent.cpu().requires_grad_(False), provenance
        self.goal, self.takes_missing = provenance.goal, agent.spec.lost
        set_bf16(agent, False)
        self._diagnostics = PolicyDiagnostics(agent, check)
        self._latest: dict[bytes, Posteriors | None] = {}  # what the last design was chosen from

    @property
    def policy(self) -> "Policy":
        return self

    @property
    def fixed_design(self) -> list[dict[str, Any]] | None:
        """The rows that it gives whatever the results, if training did not beat them. ``None`` if its actor chooses."""
        return [*map(self.space.readable, self.agent.fixed_design.tolist())] if self.agent.spec.fixed else None

    @classmethod
    def load(cls, path: StrPath) -> "Policy":
        """Open a policy file. This runs and imports nothing that the file names."""
        return cls(*read_policy(path))

    def save(self, path: StrPath) -> None:
        """Write one safetensors file, whole or not at all."""
        write_policy(path, self.agent, self.provenance, self._diagnostics.check)

    @torch.inference_mode()
    def propose(self, history: History) -> Tensor:
        state, posteriors = Follower(self.agent).state(history)
        self._latest = {history.key(): posteriors} if len(history) == 1 and not history.pending else {}
        design = self.agent.act(state, posteriors, history.designs).design
        require(design.isfinite().all(), "The policy gives no finite design for this history. Check its units.")
        return design

    @torch.no_grad()
    def believe(self, history: History) -> NetworkBeliefs:
        require(
            self.has_posterior(history.stage),
            f"This policy was trained with terminal rewards and a network for each stage, so it has a posterior "
            f"only after all {self.horizon} experiments, not after {history.stage}.",
        )
        belief = self.agent.belief
        known = self._latest.get(history.key()) if len(history) == 1 else None
        posteriors = known or belief.posteriors(self.agent.remember(history)[0])
        return NetworkBeliefs(belief.wanted, posteriors, len(history))

    def with_predictive_check(self, simulator: Simulator) -> "Policy":
        """This policy, once it has learned from ``simulator`` which results should surprise it."""
        effort = self.provenance.iterations, self.provenance.trajectories
        self._diagnostics = PolicyDiagnostics(self.agent, PredictiveCheck.fit(self.agent, simulator, *effort))
        return self

    def has_posterior(self, stage: int) -> bool:
        return stage in self.agent.belief.stages

    def diagnose(self, history: History) -> list[Diagnosis]:
        return self._diagnostics(history)

    def predictives(self, history: History) -> list[NetworkPredictive]:
        return network_predictives(self.agent, self._diagnostics.check, history)

    def judge(self) -> Judge:
        return self.agent.belief

    def designer(self) -> Designer:
        """It embeds each experiment once, where ``propose`` reads the whole history at every stage."""
        return Follower(self.agent)
