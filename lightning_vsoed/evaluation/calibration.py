"""Whether the posteriors mean what they say, on fresh simulations."""

import torch
from torch import Tensor

from ..errors import require
from ..live.advisor import Advisor
from ..problem.problem import Problem
from ..problem.trajectories import Trajectories
from ..seeding import seeded
from .marginals import marginals
from .scoring import FreshBatches, simulator_for


class Diagnostics:
    """Fresh trajectories of an advisor with their final posteriors: what the plots draw.

    ``lost`` is the share of the readings that go missing.
    """

    def __init__(
        self,
        policy: Advisor,
        problem: Problem,
        trajectories: int = 500,
        seed: int = 0,
        bank_dir: str | None = None,
        *,
        lost: float = 0.0,
    ) -> None:
        simulator = simulator_for(policy, problem, bank_dir)
        require(0 <= lost < 1, f"lost is {lost}; it must be a share from 0 to below 1.")
        require(not lost or policy.takes_missing, "This policy was trained without lost readings. Leave out lost.")
        count = min(trajectories, simulator.test_size or trajectories)
        self.policy = policy
        batches, beliefs = [], []
        for _, batch in FreshBatches(simulator, policy.designer(), count, seed, lost=lost):
            batches.append(batch)
            if policy.has_posterior(policy.horizon):  # asked now, while a planner still holds the particles
                beliefs.append(policy.believe(batch.history()))
        self.trajectories = Trajectories.join(batches)
        with seeded(seed, "calibration"):
            self.marginals = marginals(policy.spec, beliefs, self.trajectories) if beliefs else []
        #: Rows are true models, and columns the most probable ones; ``None`` without a classifier.
        self.confusion: Tensor | None = None
        if (models := len(policy.model_names)) > 1 and beliefs and beliefs[0].log_models is not None:
            picked = torch.cat([own.log_models.argmax(-1) for own in beliefs if own.log_models is not None])
            pairs = self.trajectories.model * models + picked
            self.confusion = pairs.bincount(minlength=models**2).view(models, models)


def uniform_band(trajectories: int, bins: int) -> tuple[float, float]:
    """The range of a rank histogram's bar, as a density, that holds about 99% of calibrated ones."""
    spread = 2.58 * ((bins - 1) / max(trajectories, 1)) ** 0.5
    return max(0.0, 1 - spread), 1 + spread


LEVELS = torch.linspace(0, 1, 21, dtype=torch.float64)
