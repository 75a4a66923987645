"""Rollouts: whole trajectories of a designer against a problem's simulators."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import require
from ..files import StrPath
from ..problem.distributions import unvalidated
from ..problem.problem import Problem
from ..problem.trajectories import History, Trajectories
from ..problem.variables import Named, pack, unpack, width
from ..seeding import seeded
from .bank import BankStore, presimulate
from .designer import Designer, Proposal, from_cpu
from .functions import Functions, copies
from .outputs import Outcomes, realize_all, require_finite
from .survey import survey


@dataclass
class _Group:
    """The rows of a rollout that one model generates."""

    index: int
    rows: Tensor | slice
    count: int
    values: Named  # parameters and nuisance
    state: dict[str, Any]
    context: Tensor
    log_prior: Tensor


class Simulator(Functions):
    """A problem, probed for what its functions return and ready to roll out.

    Attributes:
        problem: The user's, or its copy in float64 if float32 would lose the digits or the range of some number.
        why_implicit: Why the likelihood is not known, if it is not.
        in_place: Whether an observe function overwrites its arguments.
        on_cpu: Whether the user's functions must get their tensors on the CPU, whatever the run's device.
    """

    on_cpu = False

    def __init__(self, problem: Problem, bank_dir: StrPath | None = None) -> None:
        require(isinstance(problem, Problem), f"Expected a vsoed.Problem, not {repr(problem)[:80]}.")
        found = survey(problem)
        super().__init__(found.problem, found.observations)
        self.spec, self.why_implicit, self.in_place = found.spec, found.why_implicit, found.in_place
        self.banks = {i: BankStore(m, bank_dir) for i, m in enumerate(self.problem.models) if m.bank}
        names = [store.bank.name for store in self.banks.values()]
        require(len(set(names)) == len(names), f"Each model's bank needs a name of its own, unlike {names}.")
        self._pilot: Trajectories | None = None

    @property
    def explicit(self) -> bool:
        """Whether the distributions that ``observe`` returns are the likelihood."""
        return self.why_implicit is None

    def open_banks(self, bank_dir: StrPath | None) -> None:
        """Generate the banks that are missing; refuse one that is cut short or has other settings."""
        self.banks = {index: BankStore(store.model, bank_dir) for index, store in self.banks.items()}
        for store in self.banks.values():
            store.generate(resume=False)

    @property
    def test_size(self) -> int | None:
        """The most trajectories that a score can use, if banks limit them."""
        return min((store.bank.test_size for store in self.banks.values()), default=None)

    def random(self, history: History) -> Proposal:
        """The designer that draws uniformly from the design space."""
        return Proposal(self.problem.design.random(history.designs))

    def pilot(self) -> Trajectories:
        """Some thousands of experiments at random designs, from a stream of their own. Made once."""
        if self._pilot is None:
            with seeded("pilot"):
                self._pilot = self.roll_out(self.random, max(256, 4096 // self.problem.horizon))
        return self._pilot

    @torch.no_grad()
    def sample_predictions(self, index: int, count: int) -> Tensor:
        """Draws from one model's prior predictive, ``[count, predictions]``."""
        variables = self.spec.models[index].predictions
        if not variables:
            return torch.zeros(count, 0, dtype=torch.float64)
        with unvalidated():
            group = self._draw(index, slice(None), self.draw_context(count), None, 0)
            values = realize_all(self._predict(group), variables, "predict")
        require_finite(values, group.values, "predict")
        return pack(variables, values, group.log_prior)

    @torch.no_grad()
    def roll_out(
        self,
        designer: Designer,
        count: int,
        split: str | None = None,
        start: int = 0,
        device: torch.device | str = "cpu",
        lost: float | Tensor = 0.0,
        finished: Callable[[Trajectories, int], bool] | None = None,
    ) -> Trajectories:
        """Simulate ``count`` trajectories, drawing on the global random generators.

        Banks are read from row ``start`` of their ``split``, "train" or "test"; with ``None``
        their simulators run afresh. ``lost`` is the share of readings that the designer and the record
        do not get, for all trajectories or for each. The simulator's own ``history`` still has them.
        ``finished`` gets the record and the experiments done, at first and after each round. Once it
        says so, the rest of the record stays zero.
        """
        problem, device = self.problem, torch.device(device)
        if self.on_cpu and device.type != "cpu":
            return self.roll_out(from_cpu(designer, device), count, split, start, "cpu", lost, finished).to(device)

        def zeros(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
            return torch.zeros(count, *shape, dtype=dtype, device=device)

        # Models are drawn on the CPU, so that the size of each group is known without a sync.
        drawn = torch.multinomial(torch.tensor(problem.probabilities), count, replacement=True)
        record = Trajectories(
            model=drawn.to(device),
            parameters=zeros(max(width(m.parameters) for m in self.spec.models)),
            nuisance=zeros(max(width(m.nuisance.variables) for m in problem.models)),
            predictions=zeros(max(width(m.predictions) for m in self.spec.models)),
            log_prior=zeros(dtype=torch.float32),
            designs=zeros(problem.horizon, problem.design.size),
            observations=zeros(problem.horizon, width(self.observations)),
            costs=zeros(problem.horizon, dtype=torch.float32),
            actions=zeros(problem.horizon, problem.design.action_size, dtype=torch.float32),
            log_policy=zeros(problem.horizon, dtype=torch.float32),
            context=self.draw_context(count).to(device),
        )
        gone = _lost_readings(record.observations, lost) if isinstance(lost, Tensor) or lost else None
        seen = record if gone is None else dataclasses.replace(record, observations=record.observations.clone())
        groups = []
        with unvalidated():
            for index in range(len(problem.models)):
                if len(rows := (drawn == index).nonzero()[:, 0]):
                    where = slice(None) if len(rows) == count else rows.to(device)
                    groups.append(self._draw(index, where, record.context[where], split, start))
                    self._record_truth(groups[-1], record)
            for stage in range(problem.horizon + 1):
                if finished and (stage % problem.batch == 0 or stage == problem.horizon):
                    self._require_finite(groups, record)
                    if finished(seen, stage):
                        break
                if stage == problem.horizon:
                    break
                self._run_stage(designer(seen.history().before(stage, problem.batch)), stage, groups, record)
                if gone is not None:
                    seen.observations[:, stage] = record.observations[:, stage].masked_fill(gone[:, stage], torch.nan)
        self._require_finite(groups, record)
        return seen

    def _draw(self, index: int, rows: Tensor | slice, context: Tensor, split: str | None, start: int) -> _Group:
        model, count, device = self.problem.models[index], len(context), context.device
        state: Named = {}
        if model.bank is None:
            values = model.sample(count)
        else:
            values, state = self.banks[index].read(split, start, count) if split else presimulate(model, count)
        log_prior = model.prior.log_prob(values, count).to(device, torch.float32)
        values, state = ({name: x.to(device) for name, x in named.items()} for named in (values, state))
        return _Group(index, rows, count, values, state, context, log_prior)

    def _predict(self, group: _Group) -> Outcomes:
        return self.predicted(group.index, copies(group.values), group.context, group.state)

    def _record_truth(self, group: _Group, record: Trajectories) -> None:
        model, spec = self.problem.models[group.index], self.spec.models[group.index]
        predicted = realize_all(self._predict(group), spec.predictions, "predict") if model.predict else {}
        record.log_prior[group.rows] = group.log_prior
        for matrix, variables, values in (
            (record.parameters, spec.parameters, group.values),
            (record.nuisance, model.nuisance.variables, group.values),
            (record.predictions, spec.predictions, predicted),
        ):
            matrix[group.rows, : width(variables)] = pack(variables, values, group.log_prior)

    def _run_stage(self, proposal: Proposal, stage: int, groups: list[_Group], record: Trajectories) -> None:
        problem = self.problem
        designs, observations = record.designs[:, :stage], record.observations[:, :stage]
        design, action, log_prob = proposal
        record.designs[:, stage] = design
        if action is not None:
            record.actions[:, stage] = action
        if log_prob is not None:
            record.log_policy[:, stage] = log_prob
        for group in groups:
            model, rows = problem.models[group.index], group.rows
            wants_history = "history" in model.observe_wants
            history = self.history(designs[rows].clone(), observations[rows], model.dtype) if wants_history else {}
            own = copies(group.values), design[rows].clone()
            found = self.outcomes(model, *own, stage, history, group.state, group.context)
            values = realize_all(found, self.observations, "observe")
            record.observations[rows, stage] = pack(self.observations, values, group.log_prior)
        if problem.cost is not None:
            record.costs[:, stage] = self.cost(design, record.history(stage))

    def _require_finite(self, groups: list[_Group], record: Trajectories) -> None:
        """One look at the whole rollout, so that a GPU is not stopped at every stage."""
        checked = (record.observations, record.predictions, record.costs, record.log_prior)
        if torch.stack([x.isfinite().all() for x in checked]).all():
            return
        for group in groups:
            own, spec = record[group.rows], self.spec.models[group.index]
            of_model = f' of "{spec.name}"' if len(self.spec.models) > 1 else ""
            require_finite({"the prior density": own.log_prior}, group.values, "log_prob", of_model)
            require_finite(unpack(spec.predictions, own.predictions), group.values, "predict", of_model)
            for stage in range(self.problem.horizon):
                design = self.problem.design.named(own.designs[:, stage], torch.float64)
                where = f"{of_model} at stage {stage}"
                observed = unpack(self.observations, own.observations[:, stage])
                require_finite(observed, group.values | design | unpack(self.context, own.context), "observe", where)
                require_finite({"cost": own.costs[:, stage]}, design, "cost", where)


def _lost_readings(observations: Tensor, share: float | Tensor) -> Tensor:
    """Which of ``[batch, horizon, observation]`` are lost: whole rows, and as many single readings of several."""
    share = share.to(observations.device).view(-1, 1, 1) if isinstance(share, Tensor) else share
    if observations.shape[2] == 1:
        return torch.rand_like(observations) < share
    return (torch.rand_like(observations[..., :1]) < share / 2) | (torch.rand_like(observations) < share / (2 - share))
