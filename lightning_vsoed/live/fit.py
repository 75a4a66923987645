"""Whether a model fits a whole history, in sentences that name the mend and what could not be seen."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..inference.residuals import Departure, ResidualTests
from ..problem.trajectories import History
from ..problem.variables import Variable
from ..seeding import seeded
from .checks import Diagnosis
from .columns import as_recorded
from .contract import AdvisorContract, Predictive
from .regions import DesignRegion, regions, untested

LEVEL = 0.05  # the share of experiments in which a right model is flagged
NETWORK_LEVEL = 0.01  # a policy's predictive network is rough, so it is held to less
DRAWS, REPEATS = 128, 32  # of the posterior, and replicates of each: enough for a p-value of 0.002
SCREEN_DRAWS, SCREEN_REPEATS, SCREEN_LEVEL = 32, 8, 0.08  # a first look, at a tenth of the cost
MOST_READINGS = 2_000  # of a longer history, only the latest results are tested
FEWEST_DEGREES = 3  # of freedom, below which the tests have next to no power

_SHORT = {
    "size": "they scatter more than it expects",
    "trend": "they drift over the runs",
    "pattern": "they depart from its curve",
    "outlier": "one is far from the fit",
}


class CheckedColumn(NamedTuple):
    """A column that is tested: one of an observation's, or whether it took one of several labels."""

    name: str
    variable: Variable
    column: int
    label: int | None = None


class FitCheck(dict[str, Any]):
    """A plain dict that prints as sentences."""

    def __repr__(self) -> str:
        return "\n".join([self["summary"], *(f"- {text}" for key in ("findings", "untested") for text in self[key])])


class FitTests:
    """The residual tests of one history, with the names that put their outcome into words."""

    def __init__(
        self,
        advisor: AdvisorContract,
        history: History,
        predictive: Predictive,
        effort: tuple[int, int] = (DRAWS, REPEATS),
    ) -> None:
        self.readings = _readings(advisor.spec.observations)
        self.first = max(0, history.stage - max(2, MOST_READINGS // len(self.readings)))
        with seeded("fit"):
            replicates = predictive.replicates(*effort, self.first)
        self.replicates, self.results = (
            self._by_reading(as_recorded(advisor.columns, history, values.numpy(), self.first))
            for values in (replicates, history.observations[0, self.first :])
        )
        self.regions: list[DesignRegion] = []
        if predictive.from_likelihood:  # a network's errors follow the design too, and would pass for the model's
            fitted = {own.name: self.replicates[..., i].mean((0, 1)) for i, own in enumerate(self.readings[:2])}
            self.regions = regions(advisor.space, history.designs[0, self.first :], fitted)
        masks = np.array([region.rows for region in self.regions]).reshape(-1, len(self.results))
        places = [[i for i, own in enumerate(self.readings) if own.variable is v] for v in advisor.spec.observations]
        variables = [range(own[0], own[-1] + 1) for own in places]
        self.tests = ResidualTests(self.results, self.replicates, variables, masks, predictive.from_likelihood)

    def _by_reading(self, values: np.ndarray) -> np.ndarray:
        if all(own.label is None for own in self.readings):
            return values
        picked = values[..., [own.column for own in self.readings]]
        labels = np.array([math.nan if own.label is None else own.label for own in self.readings])
        return np.where(np.isnan(labels) | np.isnan(picked), picked, picked == labels)

    def row(self, departure: Departure) -> int | None:
        """The stage of an outlier."""
        return self.first + departure.place if departure.kind == "outlier" else None

    def sentence(self, departure: Departure, places: Sequence[str]) -> str:
        first, last = self.readings[departure.columns[0]], self.readings[departure.columns[-1]]
        whole = len(departure.columns) > 1 and first.name == first.variable.columns[0]
        whole = first.label is not None or (whole and last.name == first.variable.columns[-1])
        name = first.name if first is last else first.variable.name if whole else f"{first.name} to {last.name}"
        side = "above" if departure.size > 0 else "below"
        if departure.kind == "size":
            return (
                f"The results for {name} scatter about {departure.size:.1f} times as much as the model expects. "
                f"{_wider_noise(first.variable)} If repeats of one design agree well, the curve is wrong instead: "
                "add a rival model."
            )
        if departure.kind == "trend":
            return (
                f"The results for {name} drift {'up' if departure.size > 0 else 'down'} over the runs, beyond what the "
                "model explains. Look for a change in the instrument or the material, or add a drift to the model: "
                "observe() may ask for the stage."
            )
        if departure.kind == "pattern":
            region = self.regions[departure.place]
            where = "Over all the designs" if region.rows.all() else f"Where {region.words}"
            return (
                f"{where}, the results for {name} lie {side} the fitted curve. "
                "Its shape may be wrong: add a rival model with another term, and let the results choose between them."
            )
        place = places[self.first + departure.place]
        return f"{place}: {self._outlier(first, departure.place, departure.columns[0])}"

    def _outlier(self, reading: CheckedColumn, row: int, column: int) -> str:
        value, replicates = self.results[row, column], self.replicates[..., row, column]
        if reading.label is not None or reading.variable.kind == "binary":
            return (
                f"the result for {reading.variable.name} is one that the fit makes very unlikely. Check that entry. "
                "If it is right, allow for lapses: a small chance of any answer at any design."
            )
        low, high = np.nanquantile(replicates, [0.05, 0.95], method="nearest")
        digits = 3 + max(0, int(math.log10(max(abs(value), 1e-300) / (high - low or abs(value) or 1) + 1e-300)))
        tails = "NegativeBinomial in place of Poisson" if reading.variable.discrete else "StudentT in place of Normal"
        return (
            f"{reading.name} is {value:.{digits}g}, an outlier: the fit expects {low:.{digits}g} to {high:.{digits}g}. "
            "Check that entry. If it is right, run that design again. The same result means that the curve is wrong "
            f"there; another calls for noise with heavier tails, such as {tails}."
        )


def check_fit(
    advisor: AdvisorContract,
    history: History,
    predictive: Predictive | None,
    diagnoses: Sequence[Diagnosis],
    places: Sequence[str],
) -> FitCheck:
    """Of one history, whose rows are called ``places``. The ``diagnoses`` are the advisor's own of it."""
    measured = history.designs[0, ~history.observations[0].isnan().all(1)]
    if not len(measured):
        return _verdict([], ["There are no results yet, so the model is untested."], None)
    found: list[tuple[str, int | None, str]] = []  # the kind, the stage and the sentence
    limits, p_value = untested(advisor.space, measured), None
    if predictive is not None:
        fit = FitTests(advisor, history, predictive)
        p_value, departures = fit.tests.run(LEVEL if predictive.from_likelihood else NETWORK_LEVEL)
        found = [(own.kind, fit.row(own), fit.sentence(own, places)) for own in departures]
        limits += _limits(fit, advisor)
        p_value = p_value if fit.tests.freedom else None
    if not found:  # a result far outside what the prior allows is fitted well afterwards, and leaves no residual
        found = [
            ("surprise", own.stage, f"{places[own.stage]}: {own.text}") for own in diagnoses if own.stage is not None
        ]
    if predictive is None or not predictive.from_likelihood:
        lacking = "a pattern over the design is" if predictive else "the residuals' size, pattern and trend are"
        limits.append(
            f"This {advisor.kind} has no likelihood, so {lacking} untested, and a small misfit will be missed. "
            "For the whole check, give the history to a planner: vsoed.Planner(problem).start(history).check_fit()."
        )
    return _verdict(found, limits, p_value)


def misfit_warnings(
    advisor: AdvisorContract, history: History, predictive: Predictive, places: Sequence[str]
) -> list[str]:
    """One or none, for a look after every result. Its words stay the same while the same misfit lasts."""
    if history.stage < advisor.horizon and predictive.plainly_fits():
        return []
    if FitTests(advisor, history, predictive, (SCREEN_DRAWS, SCREEN_REPEATS)).tests.p_value() > SCREEN_LEVEL:
        return []
    fit = FitTests(advisor, history, predictive)
    for departure in fit.tests.run(level_of_one_look(advisor.horizon))[1][:1]:
        where = "" if (row := fit.row(departure)) is None else f" ({places[row]})"
        return [f"The results do not fit the model: {_SHORT[departure.kind]}{where}. The intervals may be wrong."]
    return []


def looks_at(stage: int, horizon: int) -> bool:
    """Whether ``tell`` tests the history now. In a long one a result changes little, so it waits for 2% more."""
    return stage == horizon or stage % max(1, stage // 50) == 0


def level_of_one_look(horizon: int) -> float:
    """A constant level that keeps the false alarms of all looks together near ``LEVEL``, as Pocock's boundary does.

    Successive looks share most of their results, so they count as about 1 + 2.5 log(horizon) independent ones.
    """
    return LEVEL / (1 + 2.5 * math.log(horizon))


def _verdict(found: list[tuple[str, int | None, str]], limits: list[str], p_value: float | None) -> FitCheck:
    if found:
        summary = "The results do not fit the model, so the intervals may be wrong."
    elif p_value is None:
        summary = "The model's fit is untested."
    else:
        summary = "The results fit the model" + (", as far as they test it." if limits else ".")
    return FitCheck(
        fits=not found,
        summary=summary,
        findings=[sentence for _, _, sentence in found],
        kinds=[kind for kind, _, _ in found],
        rows=[None if stage is None else stage + 1 for _, stage, _ in found],
        untested=limits,
        p_value=p_value,
    )


def _limits(fit: FitTests, advisor: AdvisorContract) -> list[str]:
    limits, unpredicted = [], int((~np.isnan(fit.results) & ~fit.tests.present).sum())
    if fit.tests.freedom < FEWEST_DEGREES:
        limits.append("There are too few results beyond those that the parameters take up, so most misfits would hide.")
    if advisor.space.ordered:
        limits.append("The designs follow the order of the runs, so a drift is hard to tell from a wrong curve.")
    if fit.first:
        limits.append(f"The history is long, so its first {fit.first:,} results are untested.")
    if unpredicted:
        limits.append(f"{unpredicted} of the readings cannot be predicted, as after a lost one, and are untested.")
    return limits


def _wider_noise(variable: Variable) -> str:
    if variable.kind == "binary" or variable.labels:
        return "Allow for lapses, or for a shallower curve."
    if variable.discrete:
        return "Allow for overdispersion, as NegativeBinomial does, with a prior for its amount."
    return "Make the noise level unknown, with a prior of its own."


def _readings(variables: Sequence[Variable]) -> list[CheckedColumn]:
    """Labels have no order, so each of three or more is tested as a yes or no."""
    found = []
    for column, (variable, name) in enumerate((v, name) for v in variables for name in v.columns):
        if len(variable.labels) > 2:
            found += [CheckedColumn(f'{name} = "{x}"', variable, column, i) for i, x in enumerate(variable.labels)]
        else:
            found.append(CheckedColumn(name, variable, column))
    return found
