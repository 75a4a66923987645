"""Rollouts of the live policy, through the replay buffer, as batches."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch
import torch.distributed as dist
from lightning.pytorch import LightningDataModule

from .. import limits
from ..algorithm.replay import ReplayBuffer
from ..errors import require, require_count
from ..evaluation.scoring import FreshBatches
from ..networks.agent import Follower
from ..networks.settings import GridSpec
from ..problem.trajectories import Trajectories
from ..seeding import seeded
from ..settings import plain

if TYPE_CHECKING:
    from .module import VsOEDModule


def default_batch_size(horizon: int, grid: GridSpec | None = None, experiments: int = 2000) -> int:
    most = 32 if grid and math.prod(grid.cells) > 1024 else 128  # a fine grid is slow, and leaves little to learn
    return max(16, min(most, 16 * round(experiments / 16 / horizon)))


class TrajectoryDataModule(LightningDataModule):
    """Streams rollouts of the module's policy, from its simulators or their banks.

    An iteration simulates ``trajectories`` and then hands out ``batches`` batches. Sizes are per rank.

    Args:
        batch_size: Trajectories in a batch. By default about 2,000 experiments (1,000 with transitions or
            reweighted draws), and 128 at most (32 with a fine grid).
        batches: Batches in an iteration. By default 4, and 8 with transitions or reweighted draws.
        trajectories: New trajectories in an iteration. By default as many as its batches hold.
        buffer_size: Capacity of the replay buffer. By default ten iterations for the deterministic
            actor, and one for the stochastic actor, which then uses each trajectory once.
        prefill: Trajectories simulated before the first iteration.
        validation_trajectories: Fresh trajectories behind each validation score.
        test_trajectories: Fresh trajectories behind the test score, and from ``Trainer.predict``.
        bank_dir: A folder for the models' banks, in place of the cache.
    """

    def __init__(
        self,
        batch_size: int | None = None,
        batches: int | None = None,
        trajectories: int | None = None,
        buffer_size: int | None = None,
        prefill: int = 0,
        validation_trajectories: int = 500,
        test_trajectories: int = 2000,
        bank_dir: str | None = None,
    ) -> None:
        super().__init__()
        for name, value, low, high in (
            ("batch_size", batch_size, 2, limits.BATCH),
            ("batches", batches, 1, 1000),
            ("trajectories", trajectories, 1, limits.BATCH),
            ("buffer_size", buffer_size, 1, limits.BANK),
            ("prefill", prefill, 0, limits.BANK),
            ("validation_trajectories", validation_trajectories, 2, limits.BATCH),
            ("test_trajectories", test_trajectories, 2, limits.BATCH),
        ):
            if value is not None:
                require_count(value, f"data.{name}", low, high)
        self._given = plain((batch_size, batches, trajectories, buffer_size))
        self.batches, self.prefill, self.bank_dir = plain((batches or 4, prefill, bank_dir))
        self.validation_trajectories, self.test_trajectories = plain((validation_trajectories, test_trajectories))

    @property
    def module(self) -> "VsOEDModule":
        assert self.trainer is not None
        return self.trainer.lightning_module  # type: ignore[return-value]

    def setup(self, stage: str) -> None:
        module = self.module
        batch_size, batches, trajectories, buffer_size = self._given
        spec = module.agent.spec
        # With transitions, so sharp a posterior takes many steps to learn. Reweighted draws make a small batch enough.
        split = 2 if spec.encoder.transitions or module.settings.optimizer.posterior_draws else 1
        self.batch_size = batch_size or default_batch_size(module.problem.horizon, spec.grid, 2000 // split)
        self.batches = batches or 4 * split
        self.trajectories = trajectories or self.batch_size * self.batches
        replayed = 10 if module.agent.spec.actor.kind == "deterministic" else 1
        self.buffer = ReplayBuffer(buffer_size or replayed * self.trajectories)
        #: Without replay there is nothing in the buffer worth keeping.
        self.fresh = self.buffer.capacity == self.trajectories == self.batch_size * self.batches
        module.simulator.open_banks(self.bank_dir)

    def train_dataloader(self) -> "_Iterations":
        return _Iterations(self)

    def val_dataloader(self) -> FreshBatches:
        return self.scoring_batches(self.validation_trajectories)

    def test_dataloader(self) -> FreshBatches:
        return self.scoring_batches(self.test_trajectories)

    def predict_dataloader(self) -> FreshBatches:
        return self.test_dataloader()

    def scoring_batches(self, total: int) -> FreshBatches:
        """This rank's share of fresh trajectories of the policy as it is deployed."""
        module, trainer = self.module, self.module.trainer
        total = min(total, module.simulator.test_size or total)
        return FreshBatches(
            module.simulator,
            Follower(module.agent),
            total,
            module.seed,
            trainer.global_rank,
            trainer.world_size,
            module.device,
        )

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # rollouts are made on the module's device

    def next_iteration(self) -> list[Trajectories]:
        """All that is random here follows from (seed, rank, iteration), so a resumed run repeats it."""
        module = self.module
        with seeded(module.seed, "train", module.global_rank, module.global_step):
            if not self.fresh and not self.buffer.size:
                for start in range(0, self.prefill, self.trajectories):
                    self.buffer.add(self._roll_out(min(self.trajectories, self.prefill - start)))
            new = self._roll_out(self.trajectories)
            if self.fresh:
                return new.split(self.batch_size)
            self.buffer.add(new)
            return [self.buffer.sample(self.batch_size) for _ in range(self.batches)]

    def _roll_out(self, count: int) -> Trajectories:
        module = self.module
        # The count of all trajectories so far is the place in the banks; each rank reads its own stretch.
        start = module.record.trajectories + module.global_rank * count
        batch = module.algorithm.roll_out(count, start)
        module.record.trajectories += module.trainer.world_size * count
        return batch

    def state_dict(self) -> dict[str, Any]:
        """Every rank's buffer: Lightning itself would save only the first's."""
        contents = self.buffer.contents()
        buffers = [vars(contents.to("cpu")) if contents else None]
        if (ranks := self.module.trainer.world_size) > 1:
            own, buffers = buffers[0], [None] * ranks
            dist.all_gather_object(buffers, own)
        return {"buffers": buffers}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        trainer = self.module.trainer
        parts = [Trajectories(**buffer) for buffer in state_dict["buffers"] if buffer]
        if not parts or self.fresh:
            return
        require(len({len(part) for part in parts}) == 1, "The checkpoint's replay buffers are damaged.")
        if len(parts) == trainer.world_size:
            own = parts[trainer.global_rank]
        else:  # deal them out again, keeping their order of age
            order = torch.arange(len(parts) * len(parts[0])).view(len(parts), -1).T.flatten()
            own = Trajectories.join(parts)[order[trainer.global_rank :: trainer.world_size]]
        self.buffer.add(own.to(trainer.strategy.root_device))


class _Iterations:
    """Lightning prefetches from a loader without a length, and rollouts would be an iteration stale."""

    def __init__(self, data: TrajectoryDataModule) -> None:
        self.data = data

    def __len__(self) -> int:
        return self.data.module.iterations

    def __iter__(self) -> Iterator[list[Trajectories]]:
        while True:
            yield self.data.next_iteration()

    def state_dict(self) -> dict[str, Any]:
        return {}  # the data module's state is all there is

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass
