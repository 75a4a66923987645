"""How to induce a gene, and when to count its products: a Gillespie simulation, which gives samples and no likelihood.

python examples/gillespie.py [CALLS]      or      vsoed emulate --problem examples/gillespie.py --calls 5000 --out FILE
"""

import sys

import numpy as np
from scipy import stats

import lightning_vsoed as vsoed

TRANSLATION, PROTEIN_DECAY = 0.2, 0.05  # a minute
CHANGES = [(1, 0), (-1, 0), (0, 1), (0, -1)]  # of mRNA and protein, by each reaction


def observe(p, design, rng):
    """The molecules in one new cell, some minutes after the inducer is added."""
    transcription = p["transcription"] * design["inducer"] / (p["half_induction"] + design["inducer"])
    clock, mrna, protein = 0.0, 0, 0
    while True:
        rates = np.cumsum([transcription, p["decay"] * mrna, TRANSLATION * mrna, PROTEIN_DECAY * protein])
        clock += rng.exponential(1 / rates[-1])
        if clock > design["minutes"]:
            return {"mrna": mrna, "protein": protein}
        change = CHANGES[rates.searchsorted(rng.random() * rates[-1])]
        mrna, protein = mrna + change[0], protein + change[1]


problem = vsoed.Problem(
    vsoed.Model(
        vsoed.per_sample(observe),
        prior={
            "transcription": stats.lognorm(0.5, scale=3.0),
            "decay": stats.lognorm(0.5, scale=0.2),
            "half_induction": stats.lognorm(0.8, scale=1.0),
        },
    ),
    design={"inducer": vsoed.Interval(0.1, 30, log=True), "minutes": vsoed.Interval(1, 40)},
    horizon=12,
)


def run(calls=5000):
    fast = vsoed.emulate(problem, calls=calls)
    print(fast.accuracy)
    experiment, lab = vsoed.Planner(fast).start(), np.random.default_rng(0)
    gene = {"transcription": 4.0, "decay": 0.15, "half_induction": 2.0}
    while (design := experiment.ask()) is not None:
        experiment.tell(observe(gene, design, lab))
        print(experiment.history[-1])
    print(experiment.posterior().summary(), f"The truth is {gene}.", sep="\n")
    return experiment, gene


if __name__ == "__main__":
    run(*map(int, sys.argv[1:]))
