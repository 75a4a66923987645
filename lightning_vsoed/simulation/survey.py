"""Finding out what a problem's functions return, and the precision that they need."""

import dataclasses
import functools
import time
import warnings
from collections import defaultdict

import torch
from torch.distributions import Distribution

from ..errors import SimulationError, VsOEDWarning, require, suggest
from ..numerics.torch_internals import write_count
from ..problem.distributions import unvalidated
from ..problem.model import Model
from ..problem.possible import Censoring, Possible
from ..problem.problem import Problem
from ..problem.spec import ModelSpec, ProblemSpec
from ..problem.variables import Variable
from ..seeding import seeded
from .bank import presimulate
from .ends import censoring_of, shared_censoring, union_of_supports
from .functions import Functions, copies
from .outputs import Outcomes, describe, realize, realize_all
from .probe import Trace, coarse_outcome, turn_of
from .timing import SLOW_CALL, time_simulator, warn_if_hours

PROBE = 7  # an odd size, so that no other axis is taken for the batch
RARE_NOISE_TRIALS = 16_383  # enough to meet noise that observe() draws in one experiment of a thousand
CONTEXT_DRAWS = 20_000  # about as many as a short training run meets


def survey(problem: Problem) -> "Survey":
    with seeded("probe"), unvalidated(), torch.inference_mode(False), torch.no_grad():
        start = time.perf_counter()
        found = Survey(problem, PROBE)
        if time.perf_counter() - start > PROBE * SLOW_CALL * 3:  # a quick simulator is spared the timing
            warn_if_hours(problem, time_simulator(problem))
        found.require_one_batch_axis()
        try:
            if problem.coarse or found.narrowed:
                wide = Survey(problem.widened(), 9 * PROBE)
                found = wide if problem.coarse or wide.coarse else found
        except RuntimeError as error:
            warnings.warn(
                f"Some of this problem's numbers need float64, but its functions fail in that ({error}). "
                "It runs in float32, and may lose digits. Make their constants float64, or shift or scale the numbers.",
                VsOEDWarning,
                stacklevel=3,
            )
        found.trace_models()
    return found


class Survey(Functions):
    """One call of each function on ``count`` rows, and then short rollouts.

    Attributes:
        coarse: Whether float32 seems too coarse for some output.
        narrowed: Whether such an output came in float32, or would be handed back in it.
    """

    def __init__(self, problem: Problem, count: int) -> None:
        super().__init__(problem)
        self.why_implicit: str | None = None
        self.in_place = self.coarse = self.narrowed = self.distributions = False
        self.models = [self._call(index, model, count) for index, model in enumerate(problem.models)]
        self.possible: list[list[Possible]] = []
        self.censoring: list[tuple[Censoring, ...]] = []
        known = [v.name for v in (*self.observations, *self.context, *(v for m in self.models for v in m.parameters))]
        for name in problem.labels:
            hint = suggest(str(name), known)
            require(name in known, f'labels names "{name}", which is not one of {", ".join(known)}.{hint}')

    def _call(self, index: int, model: Model, count: int) -> ModelSpec:
        problem, context = self.problem, self.draw_context(count)
        values, state = presimulate(model, count) if model.bank else (model.sample(count), {})
        predicted = self.predicted(index, copies(values), context, state) if model.predict else {}
        predictions = describe(predicted, "predict")
        for variable in predictions:
            require(variable.kind == "real", f'The prediction "{variable.name}" must be continuous.')
        past = torch.zeros(count, 0, problem.design.size, dtype=torch.float64)
        # The observations' names are not known yet, but any name's history is empty.
        history = defaultdict(past[..., 0].to(model.dtype).clone, problem.design.named(past, model.dtype))
        values, design = copies(values), problem.design.random(past).to(model.dtype)
        writes = [write_count(x) for x in (design, *values.values())]
        try:
            found = self.outcomes(model, values, design, 0, history, state, context)
        except KeyError as error:
            error.add_note(f"p holds {', '.join(values)}, and design holds {', '.join(problem.design.keys)}.")
            raise
        self.in_place |= writes != [write_count(x) for x in (design, *values.values())]
        self.observations = self.observations or problem.labelled(describe(found, "observe"))
        realize_all(found, self.observations, "observe")
        self._note(found, predicted, "history" in model.observe_wants)
        name, probability = problem.model_names[index], problem.probabilities[index]
        parameters = problem.labelled(model.prior.variables)
        return ModelSpec(name, probability, parameters, predictions, model.exchangeable, model.places)

    def _note(self, observed: Outcomes, predicted: Outcomes, reads_history: bool) -> None:
        kinds = [isinstance(outcome, Distribution) for outcome in observed.values()]
        self.distributions |= any(kinds)
        if not all(kinds):
            self.why_implicit = "observe returns values, not distributions"
        for outcome in (*observed.values(), *predicted.values()):
            if coarse_outcome(outcome, drawn := realize(outcome)):
                self.coarse = True
                self.narrowed |= drawn.dtype == torch.float32 or reads_history

    def require_one_batch_axis(self) -> None:
        """Refuse an output that has the batch on a second axis too, as ``[batch, 1] * [batch]`` gives."""

        def outputs(survey: Survey) -> list[Variable]:
            return [*survey.observations, *(v for model in survey.models for v in model.predictions)]

        if not any(PROBE in variable.shape for variable in outputs(self)):
            return
        inputs = [v for m in self.problem.models for v in m.prior.variables + m.nuisance.variables] + [*self.context]
        cause = "Look for a product of shapes [batch, 1] and [batch], as after keepdim=True or x[:, None]."
        for variable in (variable for variable in inputs if variable.shape[-1:] == (1,)):
            cause = (
                f'The distribution of "{variable.name}" has shape {variable.shape}, so its values come as [batch, 1], '
                "and a product with [batch] has two such axes. Give it plain numbers, such as 2.0 for tensor([2.0])."
            )
        for own, other in zip(outputs(self), outputs(Survey(self.problem, PROBE - 2)), strict=True):
            if own.shape != other.shape:
                shape = ", ".join("batch" if size == PROBE else str(size) for size in own.shape)
                raise SimulationError(
                    f'"{own.name}" is returned with the shape [batch, {shape}]. {cause} '
                    "After the first axis, a shape must be the same at every stage and for every size of batch."
                )

    def trace_models(self) -> None:
        """Find supports, angles and hidden noise. A simulator of plain values may be slow: it runs only for angles."""
        for index, (model, spec) in enumerate(zip(self.problem.models, self.models, strict=True)):
            turns = not model.bank and any(map(turn_of, spec.parameters))
            trace = Trace(self, index, 255 if self.distributions else 63) if self.distributions or turns else None
            self.possible.append(list(trace.possible()) if trace else [])
            self.censoring.append(
                tuple(censoring_of(self.observations, trace.found, trace.known_inputs())) if trace else ()
            )
            if trace and turns:
                self.models[index] = dataclasses.replace(spec, parameters=trace.periods(spec.parameters))
            if trace and not self.why_implicit:
                self.why_implicit = trace.why_no_density()
                if trace.used_generator and not self.why_implicit:  # the noise may be rare
                    self.why_implicit = Trace(self, index, RARE_NOISE_TRIALS).why_no_density()
            if trace and not self.why_implicit:
                trace.require_separate_rows(noisy=False)
                trace.require_separate_predictions_and_costs()

    @functools.cached_property
    def spec(self) -> ProblemSpec:
        problem = self.problem
        with seeded("context"):
            ranges = [(float(own.min()), float(own.max())) for own in self.draw_context(CONTEXT_DRAWS).T]
        return ProblemSpec(
            problem.horizon,
            problem.design.specs(),
            self.observations,
            tuple(self.models),
            ordered=problem.design.ordered or any(model.ordered for model in problem.models),
            constraints=problem.design.constraints,
            batch=problem.batch,
            context=self.context,
            context_range=tuple(ranges),
            units=tuple(sorted(problem.units.items(), key=str)),
            possible=union_of_supports(self.possible),
            censoring=shared_censoring(self.censoring, problem.model_names),
            emulation=problem.emulation,
        )
