"""The posterior predictive distribution of a history that the planner's table serves."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..design.table import CellPosterior, DesignTable
from ..inference.binary_residuals import is_unremarkable
from ..inference.predictive import ParticlePredictive
from ..problem.trajectories import History


class TablePredictive:
    from_likelihood = True

    def __init__(self, table: DesignTable, history: History, posterior: CellPosterior) -> None:
        self.table, self.history, self.posterior = table, history, posterior

    def replicates(self, draws: int, repeats: int, first: int = 0) -> Tensor:
        return self._of_cells.replicates(draws, repeats, first)

    def curve(self, designs: Tensor, draws: int, repeats: int) -> Tensor | None:
        return self._of_cells.curve(designs, draws, repeats)

    def plainly_fits(self) -> bool:
        """The table holds the fitted probabilities of its own designs, which is enough for a yes/no result."""
        rows, predicted = np.array(self.posterior.rows), self.posterior.predicted
        if len(predicted) > 2 or rows.min() < 0:
            return False
        return is_unremarkable(self.history.observations.numpy()[0, :, 0], predicted[1, rows], self.table.designs[rows])

    @cached_property
    def _of_cells(self) -> ParticlePredictive:
        return ParticlePredictive(self.table.cells.particles(self.history, torch.from_numpy(self.posterior.weights)))
