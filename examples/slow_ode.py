"""How to feed a culture, and when to sample it, to learn its growth kinetics: an ODE that is solved one run at a time.

python examples/slow_ode.py [CALLS]      or      vsoed emulate --problem examples/slow_ode.py --calls 2000 --out FILE
"""

import sys

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import lightning_vsoed as vsoed


def observe(p, design):
    """Monod growth in a flask. The ODE gives the means, and the noise of each assay is known."""

    def slopes(_, amounts):
        cells, sugar = amounts
        growth = p["max_growth"] * cells * sugar / (p["half_saturation"] + abs(sugar))
        return [growth, -growth / p["yield"]]

    cells, sugar = solve_ivp(slopes, (0, design["hours"]), [0.05, design["feed"]], rtol=1e-6).y[:, -1]
    return {"cells": stats.lognorm(0.08, scale=cells), "sugar": stats.norm(sugar, 0.2)}


problem = vsoed.Problem(
    vsoed.Model(
        vsoed.per_sample(observe),
        prior={
            "max_growth": stats.lognorm(0.3, scale=0.5),
            "half_saturation": stats.lognorm(0.5, scale=2.0),
            "yield": stats.uniform(0.3, 0.4),
        },
    ),
    design={"feed": vsoed.Interval(0.5, 10, log=True), "hours": vsoed.Interval(1, 24)},
    horizon=6,
)


def run(calls=2000):
    fast = vsoed.emulate(problem, calls=calls)
    print(fast.accuracy)
    experiment, lab = vsoed.Planner(fast).start(), np.random.default_rng(0)
    culture = {"max_growth": 0.6, "half_saturation": 1.5, "yield": 0.45}
    while (design := experiment.ask()) is not None:
        experiment.tell({name: law.rvs(random_state=lab) for name, law in observe(culture, design).items()})
        print(experiment.history[-1])
    print(experiment.posterior().summary(), f"The truth is {culture}.", sep="\n")
    return experiment, culture


if __name__ == "__main__":
    run(*map(int, sys.argv[1:]))
