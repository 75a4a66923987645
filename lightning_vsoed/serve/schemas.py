"""The bodies of requests and answers, for checking the first and for the OpenAPI description of both."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from .. import limits

Values = dict[str, Any]


def _no_truth(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a whole number")
    return value


Whole = Annotated[int, BeforeValidator(_no_truth)]  # an instrument may well send 3.0


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Result(Body):
    stage: Whole = Field(ge=0, description="The stage of the answer that gave the design: the results so far.")
    observation: Values | None = Field(description="By name. null is a failed run, or for one name a lost reading.")
    design: Values | None = Field(None, description="What was done, if it differs or is not the first pending one.")


class Designs(Body):
    count: Whole = Field(ge=1, le=limits.HORIZON, description="How many are to be pending in all.")


class RunChange(Body):
    observation: Values | None = Field(description="By name. null is a failed run, or for one name a lost reading.")
    design: Values | None = Field(None, description="What was done, or the part of it that differs from the run's.")
    version: str | None = Field(None, description="The run's, as it was last seen. A correction needs it.")
    note: str | None = Field(None, max_length=1000, description="For the file's column of notes.")


class ContextChange(Body):
    old: Values = Field(description="The context as it was last seen; {} if there was none.")
    new: Values
    confirmed: bool = Field(False, description="That it is right though unusual, so that the page goes on.")


class UndoneResult(BaseModel):
    design: Values
    observation: Values


class RunAnswer(BaseModel):
    id: str = Field(description="It stays the same from the proposal on, through corrections, undos and sorting.")
    version: str = Field(description="It changes whenever the design or the result does.")
    number: int = Field(description="Its place in the experiment, from 1.")
    round: int
    well: int = Field(description="Its place in its round, from 1.")
    design: Values
    check: bool = Field(description="Whether the design is meant to test the model.")
    done: bool = Field(description="Whether it has a result.")
    observation: Values | None
    note: str
    undone: UndoneResult | None = Field(description="What was taken back, until it has a result again.")


class Marginal(BaseModel):
    """The posterior of one unknown."""

    mean: float
    sd: float
    median: float
    low: float = Field(description="The lower end of the central credible interval.")
    high: float
    period: list[float] | None = Field(None, description="For an angle, the ends of its circle.")
    mode: str | int | None = Field(None, description="For a discrete unknown, its likeliest value.")
    probabilities: dict[str, float] | None = Field(None, description="For a discrete unknown, by value.")


class ModelSummary(BaseModel):
    probability: float | None = Field(description="null if the advisor has no posterior for the model.")
    parameters: dict[str, Marginal]
    predictions: dict[str, Marginal]


class PosteriorSummary(BaseModel):
    level: float = Field(description="Of the credible intervals.")
    model: str | None = Field(description="The likeliest model, whose parameters and predictions follow.")
    parameters: dict[str, Marginal]
    predictions: dict[str, Marginal]
    models: dict[str, ModelSummary]


class Status(BaseModel):
    """The object of `vsoed next --json`."""

    stage: int = Field(description="The results so far.")
    design: Values | None = Field(description="What to do next; null when the experiment has finished.")
    posterior: PosteriorSummary | None = Field(description="null if it was left out, or is not known yet.")
    warnings: list[str]
    horizon: int
    designs: list[Values] = Field(description="All that are pending, and the rest of the round.")
    stopped: bool = Field(description="Whether the stopping rule is met.")
    context: Values
    error: str | None = Field(None, description="Only if a change was saved and the advisor then failed. Ask again.")


class Fit(BaseModel):
    """What `check_fit()` gives."""

    fits: bool
    summary: str
    findings: list[str] = Field(description="A sentence for each misfit, with its mend.")
    kinds: list[str] = Field(description="Of the findings.")
    rows: list[int | None] = Field(description="For a finding on one result, its place among the file's, from 1.")
    untested: list[str] = Field(description="What the results cannot show.")
    p_value: float | None


class Entry(BaseModel):
    name: str
    stage: int | None = Field(description="null if the file cannot be read.")
    horizon: int
    modified: str
    error: str | None
    stopped: bool | None = Field(description="Whether the stopping rule is met; null until that is worked out.")


class Option(BaseModel):
    text: str
    value: str | float = Field(description="What to send for it.")


class ColumnDescription(BaseModel):
    name: str
    kind: str = Field(description="real, simplex, integer or binary.")
    unit: str
    options: list[Option] = Field(description="Its labels or choices, if it has any.")
    low: float | None = Field(description="The lower end of a design's range.")
    high: float | None
    hint: str


class ProblemDescription(BaseModel):
    title: str
    horizon: int
    batch: int = Field(description="The experiments in a round.")
    until: dict[str, float | str] | None = Field(description="The stopping rule.")
    failed_runs: bool = Field(description="Whether a result may be null.")
    plans_ahead: bool = Field(description="Whether more designs than a round's may be pending.")
    context: list[ColumnDescription]
    design: list[ColumnDescription]
    observation: list[ColumnDescription]


class Fault(BaseModel):
    detail: str = Field(description="The cause and the mend. Nothing was changed.")
