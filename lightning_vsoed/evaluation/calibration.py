"""Whether the posteriors mean what they say, on fresh simulations."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import require
from ..live.advisor import Advisor
from ..live.marginals import unrolled
from ..live.posterior import Beliefs
from ..live.relabel import relabel
from ..problem.problem import Problem
from ..problem.spec import ProblemSpec
from ..problem.trajectories import Trajectories
from ..problem.variables import Variable, width
from ..seeding import seeded
from .scoring import FreshBatches, simulator_for


@dataclass
class Marginal:
    """One parameter or prediction, over the trajectories that its model generated."""

    name: str
    model: int
    rows: Tensor  # [trajectories], into the diagnostics' own
    truth: Tensor  # [trajectories]
    samples: Tensor  # [samples, trajectories], of the final posterior
    variable: Variable | None = None

    @property
    def ranks(self) -> Tensor:
        """The share of samples below the truth, with ties broken at random: uniform, if the posterior is calibrated."""
        jitter = torch.rand(len(self.truth), generator=torch.Generator().manual_seed(0))
        ties = (jitter * ((self.samples == self.truth).sum(0) + 1)).floor()
        return ((self.samples < self.truth).sum(0) + ties + 0.5) / (len(self.samples) + 1)

    def covered(self, levels: Tensor) -> Tensor:
        """Whether the central interval of each level holds the truth, ``[trajectories, levels]``."""
        return (self.ranks[:, None] - 0.5).abs() <= levels / 2

    def coverage(self, levels: Tensor) -> Tensor:
        """How often it does."""
        return self.covered(levels).double().mean(0)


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


def marginals(
    spec: ProblemSpec, beliefs: Sequence[Beliefs], runs: Trajectories, only: Sequence[str] | None = None
) -> list[Marginal]:
    """Of all that has a posterior, or of ``only`` some names. The rows of ``beliefs`` in turn are those of ``runs``."""
    found = []
    for index, model in enumerate(spec.models):
        rows, prefix = (runs.model == index).nonzero()[:, 0], f"{model.name}: " if len(spec.models) > 1 else ""
        for target, truths in (("parameters", runs.parameters), ("prediction", runs.predictions)):
            variables = model.variables(target)
            owners = enumerate((v, column) for v in variables for column in v.columns)
            wanted = [(i, v, column) for i, (v, column) in owners if only is None or v.name in only or column in only]
            if len(rows) and wanted and beliefs[0].has(target, index):
                samples = torch.cat([own.sample(target, index, 399) for own in beliefs])[rows].transpose(0, 1)
                samples, truth = relabel(samples, model.labellings(target), truths[rows, : width(variables)])
                assert truth is not None
                both, _ = unrolled(variables, torch.cat([truth[None], samples]))  # an angle's seam is no edge
                found += [Marginal(prefix + x, index, rows, both[0, :, i], both[1:, :, i], v) for i, v, x in wanted]
    return found


def uniform_band(trajectories: int, bins: int) -> tuple[float, float]:
    """The range of a rank histogram's bar, as a density, that holds about 99% of calibrated ones."""
    spread = 2.58 * ((bins - 1) / max(trajectories, 1)) ** 0.5
    return max(0.0, 1 - spread), 1 + spread


LEVELS = torch.linspace(0, 1, 21, dtype=torch.float64)
