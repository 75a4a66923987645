"""The Monte Carlo errors of a posterior's figures, and when they are too large to pass without a word."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

# Standard errors above these bring a warning: of a mean, in posterior standard deviations; of a model's
# probability; and of a standard deviation, as a share of itself.
MEAN_LIMIT, PROBABILITY_LIMIT, SPREAD_LIMIT = 0.15, 0.03, 0.2
IMPROBABLE = 1e-3  # the figures of a model with a lower probability have their errors, but bring no warning


@dataclass
class Accuracy:
    """Of the posterior after one history. The lists are by model, and empty where the errors are not known."""

    effective: list[float] = field(default_factory=list)  # the number of independent draws that would be as exact
    evidence_errors: list[float] = field(default_factory=list)  # of the log evidence
    notes: list[str] = field(default_factory=list)  # other warnings

    def probability_errors(self, log_models: Tensor) -> Tensor:
        """``[models]``: half of the most that a probability moves when its log odds move by two standard errors."""
        if len(log_models) == 1:
            return torch.zeros(1)
        variances = torch.tensor(self.evidence_errors, dtype=torch.float64).clamp(max=1e3).square()
        log_models = log_models.clamp(min=-1e300)
        others = log_models.expand(len(variances), -1).clone().fill_diagonal_(-math.inf)
        log_odds = log_models - others.logsumexp(1)
        shift = 2 * (variances + others.softmax(1).nan_to_num().square() @ variances).sqrt()
        return ((log_odds + torch.stack([shift, -shift])).sigmoid() - log_odds.sigmoid()).abs().amax(0) / 2

    def warnings(self, names: list[str], log_models: Tensor | None) -> list[str]:
        found = list(self.notes)
        if not self.effective or log_models is None:
            return found
        mend = "Give the planner more particles, and compare several seeds."
        for name, effective, log_probability in zip(names, self.effective, log_models[0].tolist(), strict=True):
            if effective < MEAN_LIMIT**-2 and log_probability > math.log(IMPROBABLE):
                whose = f' of "{name}"' if len(names) > 1 else ""
                found.append(
                    f"The posterior{whose} is not reliable: independent runs of the particles disagree, and it is as "
                    f"exact as a sample of only {max(1, round(effective))} would be. It may lack a mode. {mend}"
                )
        if (error := float(self.probability_errors(log_models[0]).max())) > PROBABILITY_LIMIT:
            found.append(
                f"The models' probabilities have a Monte Carlo error of {error:.2f}, as the evidence could not be "
                f"estimated more exactly. {mend}"
            )
        return found


def heavy_tails(rows: dict[str, dict], errors: dict[str, dict]) -> list[str]:
    """A warning of the unknowns, among a summary's ``rows``, whose standard deviation rests on a few draws."""
    names = [
        name for name, x in errors.items() if x["sd"] > SPREAD_LIMIT * rows[name]["sd"] and "mode" not in rows[name]
    ]
    text = (
        f"The mean and the standard deviation of {', '.join(names[:8])} rest on a few far draws: the posterior has "
        "heavy tails, or a small distant mode. Use the median and the interval."
    )
    return [text] * bool(names)
