"""The built-in cases against their check values."""

import importlib
import math

import numpy as np
import pytest
import scipy.linalg
import torch
from problems import roll_out

import lightning_vsoed as vsoed
from lightning_vsoed.cases import plume_field as field
from lightning_vsoed.seeding import seeded

ces, plume, sir, source = (
    importlib.import_module(f"lightning_vsoed.cases.{n}") for n in ("ces", "plume", "sir", "source")
)

CHECKS = [  # source, speed, angle, point, time, concentration, flux
    ((0.5, 0.5), 0, 0, (0.5, 0.5), 0.01, 0.34970, 0.33791),
    ((0.3, 0.6), 10, 0, (0.6, 0.6), 0.05, 0.22368, 0.06050),
    ((0.8, 0.2), 15, 2, (0.6, 0.55), 0.1, 0.21284, 0.41422),
    ((0.2, 0.3), 5, 1, (0.5, 0.7), 0.2, 0.26272, 0.19821),
]


def rows(*values):
    return torch.tensor([values], dtype=torch.float64)


@pytest.mark.parametrize(("place", "speed", "angle", "point", "time", "value", "flux"), CHECKS)
def test_both_plume_solvers_match_the_check_table(place, speed, angle, point, time, value, flux):
    place, wind, point = rows(*place), speed * rows(math.cos(angle), math.sin(angle)), rows(*point)
    assert float(field.concentration(place, wind, point, time)) == pytest.approx(value, abs=1e-5)
    assert float(field.flux(place, wind)) == pytest.approx(flux, abs=1e-5)
    solution = field.FiniteVolumes(place, wind)
    assert float(solution.at(point[None], rows(time))) == pytest.approx(value, abs=2e-3)
    assert float(solution.flux()) == pytest.approx(flux, abs=2e-3)


def test_finite_volumes_converge_at_second_order():
    def coarse(level):
        fine = field.FiniteVolumes(rows(0.4, 0.55), rows(6.0, -3.0), 0.02, 150 * level, 5e-4 / level).field(0.02)
        return torch.nn.functional.avg_pool2d(fine, level)

    a, b, c = coarse(1), coarse(2), coarse(4)
    assert math.log2((a - b).norm() / (b - c).norm()) == pytest.approx(2, abs=0.1)


def test_finite_volumes_conserve_mass_without_wind():
    solution = field.FiniteVolumes(rows(0.9, 0.1), rows(0.0, 0.0))
    for time in (0.05, 0.2):
        assert float(solution.field(time).sum()) * 0.01**2 == pytest.approx(2 * time, rel=1e-9)


def test_finite_volumes_equal_a_plain_two_dimensional_solve():
    cells, step, wind = 15, 2e-3, (4.0, -2.5)
    dx = 3 / cells
    operators = np.zeros((2, cells**2, cells**2))
    for cell in np.ndindex(cells, cells):
        for axis, side in ((0, -1), (0, 1), (1, -1), (1, 1)):  # the flux out through each face
            other = list(cell)
            other[axis] = min(max(cell[axis] + side, 0), cells - 1)
            here, there = (np.ravel_multi_index(x, (cells, cells)) for x in (cell, other))
            operators[axis, here, here] -= 1 / dx**2 + side * wind[axis] / (2 * dx)
            operators[axis, here, there] += 1 / dx**2 - side * wind[axis] / (2 * dx)
    x, y = field.source_profile(torch.tensor([0.3, 0.6], dtype=torch.float64), cells).numpy()
    release, identity, plain = 2 * np.outer(x, y).ravel(), np.eye(cells**2), np.zeros(cells**2)
    for _ in range(50):
        plain = plain + step / 2 * release
        for operator in operators:
            plain = scipy.linalg.solve(identity - step / 2 * operator, plain + step / 2 * operator @ plain)
        plain = plain + step / 2 * release
    ours = field.FiniteVolumes(rows(0.3, 0.6), rows(*wind), 0.1, cells, step).field(0.1)
    np.testing.assert_allclose(ours.flatten(), plain, atol=1e-12)


def test_plume_sources_add_and_moves_are_charged():
    problem = vsoed.cases.plume(sources=2, horizon=2)
    p = {name: torch.tensor([x]) for name, x in dict(x1=0.3, y1=0.6, x2=0.3, y2=0.6, speed=10.0, angle=0.0).items()}
    design = {"x": torch.tensor([0.6]), "y": torch.tensor([0.6])}
    assert float(problem.models[0].observe(p, design, stage=4)["concentration"].loc) == pytest.approx(
        2 * 0.22368, abs=1e-4
    )
    assert float(problem.models[0].predict(p)["log_flux"]) == pytest.approx(math.log(2 * 0.06050), abs=1e-3)
    assert roll_out(problem, [0.8, 0.9], 2).costs[0].tolist() == pytest.approx([0.05, 0.0])


def test_the_plume_surrogate_follows_the_solver():
    small = {"solves": 100, "surrogate_steps": 400}
    exact, learned = (
        roll_out(vsoed.cases.plume(**args), [0.4, 0.6], 300) for args in ({}, {"solver": "surrogate", **small})
    )
    assert (learned.observations - exact.observations).square().mean() < 0.02 * exact.observations.var()


def test_sir_matches_its_check_values():
    with seeded(0):
        paths = sir.simulate(vsoed.cases.sir().models[0].sample(8000))
    kept = sir.took_off(paths)
    infected = paths["path"][kept][:, [50, 100, 200, 400, 800]] * sir.UNIT
    assert float(kept.double().mean()) == pytest.approx(0.88, abs=0.015)
    assert infected.mean(0).tolist() == pytest.approx([40, 126, 160, 69, 9.2], rel=0.04)


def test_sir_reads_one_path_at_the_nearest_point():
    path = {"path": torch.arange(1001, dtype=torch.int16).expand(3, -1)}
    read = sir.observe({}, {"time": torch.tensor([0.0, 12.26, 100.0])}, path)["infected"]
    assert (read / sir.UNIT).tolist() == [0, 123, 1000]


@pytest.mark.parametrize(("mean", "scale"), [(0.0, 1.0), (14.0, 3.0), (-40.0, 30.0), (500.0, 2.0)])
def test_the_ces_likelihood_integrates_to_one(mean, scale):
    distribution = ces.ClippedNormal(*torch.tensor([mean, scale], dtype=torch.float64))
    inside = torch.linspace(-ces.CLIP + 1e-5, ces.CLIP - 1e-5, 100_001, dtype=torch.float64)
    ends = distribution.log_prob(torch.tensor([-ces.CLIP, ces.CLIP], dtype=torch.float32)).exp()
    assert float(torch.trapezoid(distribution.log_prob(inside).exp(), inside) + ends.sum()) == pytest.approx(
        1, abs=1e-5
    )
    with seeded(0):
        assert float((distribution.sample((20_000,)) == ces.CLIP).double().mean()) == pytest.approx(
            float(ends[1]), abs=0.01
        )


@pytest.mark.parametrize("rho", [0.01, 1.0])
@pytest.mark.parametrize("log_u", [-15.0, 1.0, 17.0])
def test_the_ces_likelihood_stays_finite(rho, log_u):
    baskets = torch.cartesian_prod(*[torch.tensor([0.0, 100.0])] * 6)
    p = {
        "rho": torch.full((64,), rho),
        "shares": torch.tensor([0.2, 0.3, 0.5]).expand(64, 3),
        "log_u": torch.full((64,), log_u),
    }
    distribution = ces.observe(p, dict(zip(ces.FIRST + ces.SECOND, baskets.T, strict=True)))["preference"]
    assert float(distribution.loc[56]) == pytest.approx(100 * math.exp(log_u), rel=1e-4)  # full against empty
    for value in (-ces.CLIP, 0.0, 3.0, ces.CLIP):
        log_prob = distribution.log_prob(torch.tensor(value))
        assert log_prob.isfinite().all()
        assert (log_prob <= ces.log_likelihood_bound(p) + 1e-4).all()


def test_uniform_designs_score_the_check_value_on_ces():
    problem = vsoed.cases.ces()
    metric = vsoed.ContrastiveBounds(problem, 200_000)
    with seeded(0):
        metric.update(roll_out(problem, None, 200))
    estimate = metric.compute()["spce"]
    assert float(estimate.mean) == pytest.approx(7.5, abs=2 * math.hypot(0.2, float(estimate.stderr)))


def test_the_source_flux_is_the_integral_over_the_wall():
    p = {name: torch.tensor([x], dtype=torch.float64) for name, x in dict(x1=0.5, y1=-1.0, x2=2.0, y2=0.3).items()}
    y = torch.linspace(-2000, 2000, 400_001, dtype=torch.float64)
    left, right = (
        source.observe(2, p, {"x": torch.full_like(y, x), "y": y})["log_intensity"].loc.exp() for x in (5.999, 6.001)
    )
    assert float(source.predict(2, p)["log_flux"]) == pytest.approx(
        math.log(torch.trapezoid((left - right) / 0.002, y)), abs=1e-4
    )
