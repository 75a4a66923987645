"""From a drug's usual sampling schedule, kept as a CSV file, to a better one and a report."""

import math
from pathlib import Path

import torch
from torch.distributions import LogNormal, Normal

import lightning_vsoed as vsoed

DOSE = 400.0  # mg, by mouth
USUAL = Path(__file__).with_name("usual_schedule.csv")


def assay(p, design):
    """One compartment with first-order absorption, in mg/L."""
    elimination, t = p["clearance"] / p["volume"], design["hours"]
    x = (p["absorption"] - elimination) * t
    ratio = torch.where(x.abs() < 1e-5, 1.0, -torch.expm1(-x) / x)  # it stays finite where the two rates meet
    level = DOSE / p["volume"] * p["absorption"] * t * torch.exp(-elimination * t) * ratio
    return {"concentration": Normal(level, torch.sqrt((0.1 * level) ** 2 + 0.1**2))}


problem = vsoed.Problem(
    vsoed.Model(
        assay,
        prior={
            "clearance": LogNormal(math.log(3), 0.3),  # litres an hour
            "volume": LogNormal(math.log(20), 0.3),  # litres
            "absorption": LogNormal(math.log(1.5), 0.4),  # per hour
        },
    ),
    design={"hours": vsoed.Times(0.1, 24, min_gap=0.25)},
    horizon=8,
)

if __name__ == "__main__":
    usual = vsoed.Protocol(problem, USUAL, name="usual schedule")
    best = vsoed.optimize_protocol(problem, minutes=0.5, start=usual)
    best.save("better_schedule.csv")
    print(best)
    comparison = vsoed.evaluate(best, problem, baselines=[usual, "planner"])
    print(comparison)
    vsoed.write_report("blood_samples.html", best, problem, comparison)
    print("Wrote better_schedule.csv and blood_samples.html")
