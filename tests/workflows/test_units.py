"""A shift or a change of unit in a parameter, a design or an observation changes nothing but the numbers' size."""

import math

import problems
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch.distributions import Normal, Poisson, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.inference.contrastive import ContrastSums
from lightning_vsoed.inference.likelihood import likelihoods_of
from lightning_vsoed.simulation.simulator import Simulator

PLAIN, CLOCK, MOLE, CHARGE = (0.0, 1.0), (5e9, 200.0), (6e23, 1e22), (0.0, 1e-19)
UNITS = st.builds(
    lambda shift, power: (shift * 10.0**power, 10.0**power), st.sampled_from([0, -30, 2e3, 4e7]), st.integers(-25, 25)
)


def in_units(parameter, design, observation):
    """One problem, written with plain numbers as a user would, in (origin, unit) of each."""

    def observe(p, d):
        a, x = (p["a"] - parameter[0]) / parameter[1], (d["x"] - design[0]) / design[1]
        return {"y": Normal(observation[0] + observation[1] * (3 + a * x), 0.5 * observation[1])}

    return vsoed.Problem(
        vsoed.Model(observe, {"a": Normal(*parameter)}), {"x": vsoed.Interval(design[0], sum(design))}, 2
    )


def unscaled(values, unit):
    return (torch.as_tensor(values, dtype=torch.float64) - unit[0]) / unit[1]


@pytest.mark.filterwarnings("ignore:.*far outside")
@settings(max_examples=15)
@given(UNITS, UNITS, UNITS)
@example(CLOCK, PLAIN, PLAIN)
@example(PLAIN, CLOCK, PLAIN)
@example(PLAIN, PLAIN, CLOCK)
@example(MOLE, CHARGE, MOLE)
@example(CHARGE, MOLE, CHARGE)
def test_simulations_likelihoods_posteriors_and_checks_do_not_depend_on_units(parameter, design, observation):
    problem = in_units(parameter, design, observation)
    simulator, batch = Simulator(problem), problems.roll_out(problem, None, 1000)
    a, x = unscaled(batch.parameters, parameter), unscaled(batch.designs[..., 0], design)
    noise = (unscaled(batch.observations[..., 0], observation) - 3 - a * x) / 0.5
    assert [float(own.std()) for own in (a, noise)] == pytest.approx([1, 1], abs=0.08) and len(a.unique()) > 990
    torch.testing.assert_close(
        batch.log_prior + math.log(parameter[1]), Normal(0, 1).log_prob(a[:, 0]).float(), atol=1e-3, rtol=0
    )
    found = ContrastSums(*likelihoods_of(simulator)).of_truth(batch.parameters, batch.history())
    torch.testing.assert_close(found + math.log(0.5 * observation[1]), Normal(0, 1).log_prob(noise), atol=2e-3, rtol=0)

    experiment = vsoed.Planner(problem, particles=1024).start()
    assert unscaled(experiment.ask()["x"], design) > 0.9
    experiment.tell({"y": observation[0] + 4 * observation[1]}, design={"x": sum(design)})
    printed = str(experiment.posterior().summary()).split()
    ends = unscaled([float(printed[i]) for i in (1, -3, -1)], parameter).tolist()
    assert ends == pytest.approx([0.8, 0.8 - 1.645 * 0.2**0.5, 0.8 + 1.645 * 0.2**0.5], abs=0.12)
    with pytest.raises(vsoed.InputError, match="outside the design range"):
        experiment.tell({"y": observation[0]}, design={"x": design[0] + 1.01 * design[1]})


def test_training_and_the_command_do_not_depend_on_units(cli):
    found = []
    for units in ((CLOCK, MOLE, (5e9, 200.0)), (CHARGE, CLOCK, (6e23, 6e13))):  # both in float64, so with one noise
        policy = problems.quick(in_units(*units), 4)
        first = policy.design(torch.zeros(1, 0, 1), torch.zeros(1, 0, 1))
        seen = [[[units[2][0] + 4 * units[2][1]]]]
        points = units[0][0] + units[0][1] * torch.linspace(-2, 2, 9, dtype=torch.float64)
        density = policy.posterior(first[:, None], seen).log_prob(points[:, None, None])[:, 0] + math.log(units[0][1])
        found.append(torch.cat([unscaled(first[0], units[1]), density.exp()]))
        policy.save("policy.safetensors")
        printed = float(cli("next", "policy.safetensors")[1].split("x = ")[1].split()[0])
        assert printed == pytest.approx(float(first), abs=1e-5 * units[1][1], rel=0)
    torch.testing.assert_close(*found, atol=0.01, rtol=0)


def test_what_float32_has_rounded_is_restored_or_warned_of():
    (variable,) = vsoed.Model(lambda p, d: {}, {"f": Uniform(5e9, 5e9 + 1e3)}).prior.variables
    assert (variable.low, variable.high) == ((5e9,), (5e9 + 1e3,))
    with pytest.warns(vsoed.VsOEDWarning, match=r'prior\["f"\].*float64 tensors'):
        vsoed.Model(lambda p, d: {}, {"f": Normal(5e9 + 300, 200.0)})


@pytest.mark.parametrize(
    ("observe", "design", "wide"),
    [
        (lambda p, d: {"y": Normal(p["a"] * d["x"], 0.1)}, vsoed.Interval(0, 1), False),
        (lambda p, d: {"y": Normal(p["a"] * d["x"], 1e-8)}, vsoed.Interval(0, 1), True),
        (lambda p, d: {"y": Poisson(1e7 * (p["a"] * d["x"]).exp())}, vsoed.Interval(0, 1), True),
        (lambda p, d: {"y": 5e9 + p["a"] * d["x"]}, vsoed.Interval(0, 1), True),
        (lambda p, d: {"y": p["a"] * (d["x"] - 5e9)}, vsoed.Choice([5e9, 5e9 + 1]), True),
        (lambda p, d: {"y": p["a"] * (d["f"] - 5e9)}, vsoed.Candidates({"f": [5e9, 5e9 + 1]}), True),
    ],
)
def test_float64_is_taken_where_it_is_needed_and_only_there(observe, design, wide):
    problem = vsoed.Problem(vsoed.Model(observe, {"a": Normal(0.0, 1.0)}), {"x": design}, 2)
    assert ("precision: float64" in vsoed.check(problem)) == wide


def test_a_simulator_that_is_bound_to_float32_still_runs():
    weights = torch.ones(2)
    model = vsoed.Model(lambda p, d: {"y": Normal(p["w"] @ weights, 1.0)}, {"w": Normal(torch.full((2,), 1e4), 1.0)})
    with pytest.warns(vsoed.VsOEDWarning, match="It runs in float32"):
        assert "explicit" in vsoed.check(vsoed.Problem(model, {"x": vsoed.Interval(0, 1)}, 2))


def test_a_surrogate_keeps_the_digits_of_its_inputs_and_its_output():
    bank = vsoed.Bank(lambda p: {"y": 6e9 + 2 * (p["f"] - 5e9)}, size=256, test_size=64, name="clock")
    surrogate = vsoed.Surrogate.fit(bank, {"f": Normal(5e9, 20.0)}, inputs=["f"], output="y", hidden=[16], steps=300)
    assert float(surrogate({"f": torch.tensor([5e9 + 10], dtype=torch.float64)})) - 6e9 == pytest.approx(20, abs=4)
