"""Calling a problem's functions: named tensors in, and checked outcomes out."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..errors import SimulationError
from ..problem.distributions import on_cpu
from ..problem.model import Model
from ..problem.problem import Problem
from ..problem.trajectories import History
from ..problem.variables import Named, Variable, pack, unpack
from .outputs import Outcomes, outcomes, tensor_of


class Functions:
    def __init__(self, problem: Problem, observations: tuple[Variable, ...] = ()) -> None:
        self.problem, self.observations = problem, observations
        self.context = problem.labelled(problem.context.variables)

    def draw_context(self, count: int) -> Tensor:
        """``[count, context]``."""
        return pack(self.context, self.problem.context.sample(count), torch.empty(count))

    def _offered(self, wants: list[str], dtype: torch.dtype, context: Tensor | None, **others: Any) -> dict[str, Any]:
        """The keyword arguments that a user's function asks for."""
        if "context" in wants and self.context:
            assert context is not None, "this problem's functions need a context"
            dtypes = {
                name: dtype if own.is_floating_point else own for name, own in self.problem.context.dtypes.items()
            }
            others["context"] = {k: x.to(dtypes[k], copy=True) for k, x in unpack(self.context, context).items()}
        return {key: others[key] for key in wants if key in others}

    def history(self, designs: Tensor, observations: Tensor, dtype: torch.dtype) -> Named:
        """Earlier experiments by name, ``[batch, k, ...]``."""
        return self.problem.design.named(designs, dtype) | unpack(self.observations, observations.to(dtype, copy=True))

    def outcomes(
        self,
        model: Model,
        values: Named,
        design: Tensor,
        stage: int,
        history: Named,
        state: dict[str, Any],
        context: Tensor | None = None,
    ) -> Outcomes:
        """What ``observe`` returns for one experiment. ``design`` and ``context`` have a row for each of the values."""
        extras = self._offered(model.observe_wants, model.dtype, context, stage=stage, history=history, state=state)
        named = self.problem.design.named(design, model.dtype)
        return _outcomes_of(partial(model.observe, dict(values), named, **extras), design, "observe")

    def cost(self, design: Tensor, history: History) -> Tensor:
        """The price in nats of ``design [batch, design]`` after ``history``, ``[batch]``."""
        problem, dtype = self.problem, self.problem.models[0].dtype
        if problem.cost is None:
            return design.new_zeros(len(design), dtype=torch.float32)
        reads = "history" in problem.cost_wants
        named = self.history(history.designs.clone(), history.observations, dtype) if reads else {}
        extras = self._offered(problem.cost_wants, dtype, history.context, stage=history.stage, history=named)
        given = _call(partial(problem.cost, problem.design.named(design.clone(), dtype), **extras), design, "cost")
        cost = tensor_of(given, "cost", "a number for each design").to(design.device, torch.float32)
        if cost.shape not in ((), (len(design),)):
            raise SimulationError(f"cost() returned shape {tuple(cost.shape)}; expected ({len(design)},).")
        return cost.expand(len(design))

    def predicted(self, index: int, values: Named, context: Tensor, state: dict[str, Any] | None = None) -> Outcomes:
        """What a model's ``predict`` returns. ``context`` has a row for each of the values."""
        model = self.problem.models[index]
        assert model.predict is not None
        extras = self._offered(model.predict_wants, model.dtype, context, state={} if state is None else state)
        return _outcomes_of(partial(model.predict, values, **extras), context, "predict")


def _call(function: Callable[[], Any], batch: Tensor, role: str) -> Any:
    """Call a user's function, whose arguments lie where ``batch`` does."""
    try:
        return function()
    except RuntimeError as error:
        if not batch.is_cpu or "same device" not in str(error):
            raise
        raise SimulationError(
            f"{role}() uses a tensor that lies on a GPU, but the checks and the planner call it with tensors on the "
            "CPU. Let its constants follow its arguments, as in weights.to(x.device), or move the arguments to the "
            f"GPU yourself. Torch says: {str(error).splitlines()[0]}"
        ) from error


def _outcomes_of(function: Callable[[], Any], batch: Tensor, role: str) -> Outcomes:
    found = outcomes(_call(function, batch, role), len(batch), role)
    return {name: on_cpu(outcome) for name, outcome in found.items()} if batch.is_cpu else found


def copies(values: Named) -> Named:
    """A user's function may work in place without changing the truth."""
    return {name: value.clone() for name, value in values.items()}
