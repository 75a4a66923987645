"""Case 3: when to count the infected in a stochastic SIR epidemic. The likelihood is implicit."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Normal

import lightning_vsoed as vsoed

POPULATION, INFECTED, END, STEP = 500.0, 2.0, 100.0, 0.01
GRID = 0.1  # a path is stored at these intervals, and read at the nearest point: interpolating would average noise away
UNIT = 1 / 64  # of a stored count, so that it fits 16 bits
PRIOR = {"log_beta": Normal(math.log(0.5), 0.5), "log_gamma": Normal(math.log(0.1), 0.5)}
Values = dict[str, Tensor]


def simulate(p: Values, step: float = STEP) -> Values:
    """Euler-Maruyama paths of the number infected, ``[batch, 1001]`` in units of ``UNIT``."""
    contact, recovery = p["log_beta"].exp() * (step / POPULATION), p["log_gamma"].exp() * step
    susceptible, infected = torch.full_like(contact, POPULATION - INFECTED), torch.full_like(contact, INFECTED)
    path = contact.new_empty(round(END / GRID) + 1, len(contact), dtype=torch.int16)
    path[0] = round(INFECTED / UNIT)
    rates, roots = contact.new_empty(2, 2, len(contact))
    infections, recoveries = rates
    for point in range(1, len(path)):
        for noise in torch.randn(round(GRID / step), 2, len(contact), device=contact.device):
            torch.mul(contact, susceptible, out=infections).mul_(infected)
            torch.mul(recovery, infected, out=recoveries)
            rates.addcmul_(torch.sqrt(rates, out=roots), noise)
            susceptible.sub_(infections).clamp_(0, POPULATION)
            infected.add_(infections).sub_(recoveries).clamp_(0, POPULATION)
        path[point] = (infected / UNIT).round()
    return {"path": path.T.contiguous()}


def took_off(results: Values) -> Tensor:
    """Whether the time-averaged number infected is 1 or more."""
    return results["path"].sum(1) * UNIT >= results["path"].shape[1]


def observe(p: Values, design: Values, state: Values) -> Values:
    nearest = (design["time"] / GRID).round().long()
    return {"infected": state["path"].gather(1, nearest[:, None])[:, 0] * UNIT}


def sir(
    horizon: int = 10, hints: bool = True, filtered: bool = True, bank_size: int = 1_000_000, test_size: int = 100_000
) -> vsoed.Problem:
    """``filtered`` drops epidemics that die out at once, as the published benchmark does.

    ``hints`` starts the actor at evenly spread times; without, it picks a plain share of the time left.
    """
    if max(bank_size, test_size) > 10_000_000:
        raise vsoed.InputError("bank_size and test_size may be 10,000,000 at most, which is 20 GB each.")
    bank = vsoed.Bank(
        partial(simulate, step=STEP),
        bank_size,
        test_size,
        keep=took_off if filtered else None,
        settings={"step": STEP, "grid": GRID, "unit": UNIT},
        name="sir",
    )
    return vsoed.Problem(vsoed.Model(observe, PRIOR, bank=bank), {"time": vsoed.Times(0, END, even=hints)}, horizon)
