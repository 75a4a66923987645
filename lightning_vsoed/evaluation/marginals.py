"""Each unknown's posterior draws beside its true value, over simulated runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..live.marginals import unrolled
from ..live.posterior import Beliefs
from ..live.relabel import relabel
from ..problem.spec import ProblemSpec
from ..problem.trajectories import Trajectories
from ..problem.variables import Variable, width


@dataclass
class MarginalDraws:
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


def marginals(
    spec: ProblemSpec,
    beliefs: Sequence[Beliefs],
    runs: Trajectories,
    only: Sequence[str] | None = None,
    draws: int = 399,
) -> list[MarginalDraws]:
    """Of all that has a posterior, or of ``only`` some names. The rows of ``beliefs`` in turn are those of ``runs``."""
    found = []
    for index, model in enumerate(spec.models):
        rows, prefix = (runs.model == index).nonzero()[:, 0], f"{model.name}: " if len(spec.models) > 1 else ""
        for target, truths in (("parameters", runs.parameters), ("prediction", runs.predictions)):
            variables = model.variables(target)
            owners = enumerate((v, column) for v in variables for column in v.columns)
            wanted = [(i, v, column) for i, (v, column) in owners if only is None or v.name in only or column in only]
            if len(rows) and wanted and beliefs[0].has(target, index):
                samples = torch.cat([own.sample(target, index, draws) for own in beliefs])[rows].transpose(0, 1)
                samples, truth = relabel(samples, model.labellings(target), truths[rows, : width(variables)])
                assert truth is not None
                both, _ = unrolled(variables, torch.cat([truth[None], samples]))  # an angle's seam is no edge
                found += [
                    MarginalDraws(prefix + x, index, rows, both[0, :, i], both[1:, :, i], v) for i, v, x in wanted
                ]
    return found


def mean_with_error(parts: list[Tensor]) -> dict[str, float] | None:
    """Over the runs of all the batches, if there are two or more."""
    if sum(map(len, parts)) < 2:
        return None
    values = torch.cat(parts).double()
    return {"mean": float(values.mean()), "stderr": float(values.std()) / len(values) ** 0.5}
