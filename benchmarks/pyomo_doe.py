"""Two of the gallery's problems in Pyomo.DoE, for ``protocols.py``: D-optimal designs at the prior's centre.

It gets the prior's precision, and the best of several starts by its own criterion.
"""

import logging

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.doe import DesignOfExperiments

STARTS = 30  # about as long as our search takes


def concentration(p, hours):
    """Pyomo.DoE takes a constant error, so this is the transform of the level that has a standard deviation of 1."""
    level = 400 / p[2] * p[0] / (p[0] - p[1]) * (pyo.exp(-p[1] * hours) - pyo.exp(-p[0] * hours))
    return 10 * pyo.asinh(0.1**0.5 * level)


def rate(p, substrate):
    return p[0] * substrate / (p[1] + substrate) / 2.5


# The response, the parameters' centres, their prior variance relative to those, and the highest design.
PROBLEMS = {
    "pharmacokinetic": (concentration, (1.0, 0.1, 20.0), 0.05, 24.0),
    "enzyme": (rate, (110.0, 110.0), 180**2 / 12 / 110**2, 400.0),
}


class Study:
    def __init__(self, name: str, start: np.ndarray) -> None:
        self.name, self.start = name, start

    def get_labeled_model(self) -> pyo.ConcreteModel:
        response, centres, _, highest = PROBLEMS[self.name]
        model, runs = pyo.ConcreteModel(), range(len(self.start))
        model.p = pyo.Var(range(len(centres)), initialize=dict(enumerate(centres)))
        model.x = pyo.Var(runs, bounds=(0, highest), initialize=dict(enumerate(self.start.tolist())))
        model.p.fix()
        model.x.fix()
        model.y = pyo.Var(runs, initialize=lambda m, i: pyo.value(response(m.p, m.x[i])))
        model.response = pyo.Constraint(runs, rule=lambda m, i: m.y[i] == response(m.p, m.x[i]))
        labels = {
            "unknown_parameters": [(p, p.value) for p in model.p.values()],
            "experiment_inputs": [(x, None) for x in model.x.values()],
            "experiment_outputs": [(y, None) for y in model.y.values()],
            "measurement_error": [(y, 1.0) for y in model.y.values()],
        }
        for label, pairs in labels.items():
            model.add_component(label, pyo.Suffix(direction=pyo.Suffix.LOCAL))
            model.component(label).update(pairs)
        return model


def locally_optimal(name: str, horizon: int) -> list[float]:
    _, centres, variance, highest = PROBLEMS[name]
    random, found = np.random.default_rng(0), []
    for _ in range(STARTS):
        design = DesignOfExperiments(
            Study(name, highest * 10 ** random.uniform(-2, 0, horizon)),
            scale_nominal_param_value=True,
            prior_FIM=np.eye(len(centres)) / variance,
            solver=pyo.SolverFactory("ipopt"),
            logger_level=logging.ERROR,
        )
        design.run_doe()
        if design.results["Termination Condition"] == pyo.TerminationCondition.optimal:
            found.append(design.results)
    best = max(found, key=lambda results: results["log10 D-opt"])
    return np.clip(best["Experiment Design"], 0, highest).round(4).tolist()
