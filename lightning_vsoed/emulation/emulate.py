"""``vsoed.emulate``: from a problem and a budget of calls to a problem with a fast likelihood."""

import math
import sys
import warnings
from numbers import Real
from typing import TYPE_CHECKING, Any

import torch

from .. import limits
from ..errors import InputError, VsOEDWarning, require, require_count
from ..files import StrPath
from ..problem.distributions import unvalidated
from ..problem.emulation_note import EmulationNote
from ..problem.problem import Problem
from ..problem.variables import Variable, columns, width
from ..seeding import seeded
from .accuracy import EmulatorAccuracy
from .budget import LEAST_CALLS, Gathered, gather
from .calls import Calls, concatenated
from .emulated import EmulatedProblem, new_record, prior_beyond_calls
from .failures import failure_counts, learned_region
from .learning import fit_likelihood
from .mixture import ResultColumn
from .placement import Focus, Placement
from .results import Returned
from .sampler import column_choices, draw_matrix
from .table import read_runs, reads_history, require_distinct_names, write_inputs

if TYPE_CHECKING:
    from ..live.experiment import Experiment

LEAST_RESULTS = 20  # of each model, that worked


def emulate(
    problem: Problem,
    calls: int | None = None,
    *,
    runs: Any = None,
    around: "Experiment | None" = None,
    timeout: float | None = None,
    store: StrPath | None = None,
    seed: int = 0,
    progress: bool = True,
) -> EmulatedProblem:
    """Learn the likelihood of a simulator that is slow, or gives only samples.

    Each call is stored as it ends. The same command again makes no new call, and a larger budget only those it lacks.

    Args:
        problem: Its ``observe`` returns distributions, whose arguments are learned, or noisy results, whose law is.
        calls: The budget. A call is one row: one experiment at one set of parameters. Models share it equally.
        runs: A table of calls that were made elsewhere, with a column for each parameter, design and result.
            They come on top of ``calls``, which may then be left out.
        around: A live experiment. The budget is then spent where its posterior is, on top of all the stored calls.
        timeout: The seconds after which a call counts as failed.
        store: A folder for the calls, in place of the cache.
        seed: Fixes the inputs of the calls, the simulator's noise and the fit.
        progress: Whether to show progress bars, and a line on the accuracy.
    """
    original = problem.original if isinstance(problem, EmulatedProblem) else problem
    _require_usable(original)
    require(calls is not None or runs is not None, "Give a budget, such as calls=5000, or a table as runs=.")
    require(calls or around is None, "around= says where to spend more calls, so give a budget too: calls=1000.")
    require(
        timeout is None or (isinstance(timeout, Real) and 0 < timeout < math.inf),
        f"timeout is {timeout!r}; give seconds.",
    )
    require_count(seed, "seed", 0, 2**63 - 1)
    problem, count = original.widened() if original.coarse else original, len(original.models)

    gathered = [Gathered() for _ in problem.models]
    if runs is not None:  # a table that cannot be read is refused before any call is spent
        tables = read_runs(runs, problem, {} if calls else None)
    if calls or runs is None:
        require_count(calls, "calls", LEAST_CALLS * count * (1 if around is None else 2), limits.BATCH)
        options: dict[str, Any] = {"seed": int(seed), "timeout": timeout, "store": store, "progress": progress}
        focuses = [None if around is None else _focus(around, problem, i) for i in range(count)]
        shares = enumerate(_shares(int(calls or 0), count))
        gathered = [gather(problem, i, share, focuses[i], **options) for i, share in shares]
    if runs is not None:
        returned = [batch.results for batch in gathered[0].batches if batch.results]
        tables = read_runs(runs, problem, {k: x.shape for k, x in returned[0].items()}) if returned else tables
        for own, table in zip(gathered, tables, strict=True):
            own.batches += table

    with seeded(seed, "fit emulator"), unvalidated(), torch.inference_mode(False), torch.no_grad():
        fast = _fitted(original, problem, gathered, progress)
    if progress:
        print(f"The likelihood is now {fast.emulation}. Print its .accuracy for more.", file=sys.stderr)
    for text in filter(None, [*fast.accuracy.warnings, prior_beyond_calls(problem, fast.emulation)]):
        warnings.warn(text, VsOEDWarning, stacklevel=2)
    return fast


def write_calls_to_run(problem: Problem, calls: int, path: StrPath, *, seed: int = 0) -> None:
    """Write the inputs of ``calls`` calls as a CSV file. With their results added, it serves as ``runs``."""
    _require_usable(problem)
    require_distinct_names(problem)
    require(
        not reads_history(problem),
        "The inputs of a simulator that reads its history cannot be written ahead, since each run needs the result "
        "before it. Let emulate() make the calls; per_sample(executor=...) spreads them over a cluster.",
    )
    require_count(calls, "calls", LEAST_CALLS * len(problem.models), limits.BATCH)
    require_count(seed, "seed", 0, 2**63 - 1)
    problem, inputs = problem.widened() if problem.coarse else problem, []
    for index, share in enumerate(_shares(calls, len(problem.models))):
        own = Placement(problem, problem.models[index], (seed, "table", index)).inputs(list(range(share)))
        with seeded(seed, "stages"):
            inputs.append(own | {"stage": torch.randint(problem.horizon, (share,))})
    write_inputs(path, problem, inputs)


def _require_usable(problem: Problem) -> None:
    require(isinstance(problem, Problem), f"Expected a vsoed.Problem, not {repr(problem)[:80]}.")
    for name, model in zip(problem.model_names, problem.models, strict=True):
        which = f'"{name}"' if len(problem.models) > 1 else "this model"
        why = "has a bank" if model.bank else "keeps a hidden state" if "state" in model.observe_wants else None
        require(
            not why,
            f"emulate() cannot learn {which}, since it {why}: its results then depend on each other through something "
            "that is not observed. Use vsoed.train(), which needs only simulations.",
        )


def _shares(calls: int, models: int) -> list[int]:
    return [calls // models + (i < calls % models) for i in range(models)]


def _focus(experiment: "Experiment", problem: Problem, index: int) -> Focus:
    require(
        hasattr(experiment, "posterior") and hasattr(experiment, "runs"),
        f"around is {repr(experiment)[:80]}; give an Experiment, from planner.start().",
    )
    spec, model = experiment.advisor.spec, problem.models[index]
    same = [own.name for own in spec.models] == problem.model_names
    require(
        same and columns(spec.models[index].parameters) == columns(model.prior.variables),
        "around is an experiment on another problem: its models or their parameters differ.",
    )
    runs = [run for run in experiment.runs if run.result is not None]
    with seeded("focus"), warnings.catch_warnings():
        warnings.simplefilter("ignore", VsOEDWarning)  # the user has seen them, and is acting on them
        posterior = experiment.posterior()
        try:
            draws = posterior.sample(4096, index).double()
        except InputError:  # the model has no parameters, or is ruled out
            draws = None
    designs = torch.tensor([run.design for run in runs], dtype=torch.float64).view(len(runs), problem.design.size)
    known = zip(experiment.columns[: width(spec.context)], experiment.context.values(), strict=True)
    context = torch.tensor([column.number(value) for column, value in known], dtype=torch.float64)
    return Focus(draws, designs, context, repr([(run.design, run.result) for run in runs] + context.tolist()))


def _fitted(original: Problem, problem: Problem, gathered: list[Gathered], progress: bool) -> EmulatedProblem:
    usable = [_usable(name, own) for name, own in zip(problem.model_names, gathered, strict=True)]
    choices = _column_choices(problem, usable)
    likelihoods, reports, regions = [], [], []
    for name, model, own, calls in zip(problem.model_names, problem.models, gathered, usable, strict=True):
        calls.results = {key: calls.results[key] for key in usable[0].results}
        likelihood, report = fit_likelihood(problem, model, calls, choices, "Fitting" if progress else None)
        region, report.failing_region = learned_region(problem, model, own.batches)
        report.name, report.failures = name, failure_counts(own.batches)
        report.calls = own.checks + sum(map(len, own.batches))
        likelihoods.append(likelihood)
        reports.append(report)
        regions.append(region)
    accuracy = EmulatorAccuracy(reports)
    note = EmulationNote(accuracy.calls, max(report.error for report in reports), problem.horizon, tuple(regions))
    record = new_record(
        original, [own.simulator for own in gathered], [own.spec for own in likelihoods], note, accuracy
    )
    return EmulatedProblem(original, record, [own.layers for own in likelihoods])


def _usable(name: str, gathered: Gathered) -> Calls:
    """The calls that worked."""
    good = [batch for batch in gathered.batches if batch.results]
    ways = "".join(f" {count:,} {way}." for way, count in list(failure_counts(gathered.batches).items())[:3])
    worked = sum(map(len, good))
    require(
        worked >= LEAST_RESULTS, f'Only {worked} calls of "{name}" gave a result, and {LEAST_RESULTS} are needed.{ways}'
    )
    calls = concatenated(good)
    if gathered.hidden_noise:  # its distributions are then not the likelihood, but their draws are results
        calls.results = {k: Returned("", {"draws": x.draws(1)}) for k, x in calls.results.items()}
    return calls


def _column_choices(problem: Problem, usable: list[Calls]) -> list[list[ResultColumn]]:
    """From the results of all models together, whose likelihoods must all be densities or all probabilities."""
    shapes = [{name: own.shape for name, own in calls.results.items()} for calls in usable]
    require(all(own == shapes[0] for own in shapes), f"The models must return the same names and shapes, not {shapes}.")
    variables = problem.labelled(tuple(Variable(*pair) for pair in shapes[0].items()))
    values = torch.cat([draw_matrix({k: calls.results[k] for k in shapes[0]}).flatten(0, 1) for calls in usable])
    labels = [(name, len(variable.labels)) for variable in variables for name in variable.columns]
    for (name, count), own in zip(labels, values.T, strict=True):
        stray = own[(own != own.round()) | (own < 0) | (own >= count)][:1].tolist() if count else []
        require(not stray, f'The simulator gave {stray} for "{name}", whose labels stand for 0 to {count - 1}.')
    return [column_choices(own, count) for (_, count), own in zip(labels, values.T, strict=True)]
