"""When to draw blood, and what dose to give, to learn a drug's kinetics: a NumPy/SciPy ODE model.

python examples/ode_model.py [MINUTES]      or      vsoed fit --problem examples/ode_model.py
"""

import sys

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import lightning_vsoed as vsoed


def observe(p, design, rng):
    """Each experiment is a new dose and one blood sample. All values are arrays over the batch."""

    def slopes(_, amounts):  # time is scaled so that every row ends at 1
        gut, blood = amounts.reshape(2, -1)
        absorbed, cleared = p["absorption"] * gut, p["max_clearance"] * blood / (p["half_saturation"] + blood)
        return (design["hours"] * np.stack([-absorbed, absorbed - cleared])).ravel()

    start = np.concatenate([design["dose"], np.zeros_like(design["dose"])])
    blood = solve_ivp(slopes, (0, 1), start, t_eval=[1], rtol=1e-4).y.reshape(2, -1)[1]
    return {"level": blood + rng.normal(0, 0.1 + 0.05 * np.abs(blood))}


problem = vsoed.Problem(
    vsoed.Model(
        vsoed.from_numpy(observe),
        prior={"absorption": stats.lognorm(0.5, scale=1.0), "max_clearance": stats.lognorm(0.5, scale=1.0)},
        nuisance={"half_saturation": stats.uniform(1.0, 2.0)},
    ),
    design={"dose": vsoed.Interval(1, 10), "hours": vsoed.Interval(0.1, 12, log=True)},
    horizon=4,
)

if __name__ == "__main__":
    policy = vsoed.train(problem, minutes=float(sys.argv[1]) if len(sys.argv) > 1 else 1)
    experiment, lab = policy.start(), np.random.default_rng(0)
    patient = {"absorption": 1.6, "max_clearance": 0.7, "half_saturation": 2.0}
    while (design := experiment.ask()) is not None:
        experiment.tell(observe(patient, {name: np.array([x]) for name, x in design.items()}, lab))
        print(experiment.history[-1])
    print(experiment.posterior().summary())
