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


class Entry(BaseModel):
    name: str
    stage: int | None = Field(description="null if the file cannot be read.")
    horizon: int
    modified: str
    error: str | None


class Option(BaseModel):
    text: str
    value: str | float = Field(description="What to send for it.")


class ColumnDescription(BaseModel):
    name: str
    kind: str = Field(description="real, simplex, integer or binary.")
    options: list[Option] = Field(description="Its labels or choices, if it has any.")
    low: float | None = Field(description="The lower end of a design's range.")
    high: float | None
    hint: str


class ProblemDescription(BaseModel):
    title: str
    horizon: int
    batch: int = Field(description="The experiments in a round.")
    until: dict[str, float] | None = Field(description="The stopping rule.")
    failed_runs: bool = Field(description="Whether a result may be null.")
    plans_ahead: bool = Field(description="Whether more designs than a round's may be pending.")
    context: list[ColumnDescription]
    design: list[ColumnDescription]
    observation: list[ColumnDescription]


class Fault(BaseModel):
    detail: str = Field(description="The cause and the mend. Nothing was changed.")
