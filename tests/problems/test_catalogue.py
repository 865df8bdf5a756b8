"""The classic functions and the design problems against their formulas, and shifted forms."""

import json

import jax
import numpy as np
import pytest
import quick
from numpy import cos, exp, pi, sin, sqrt
from places import DATA
from scipy import optimize

import jaxrel

DESIGNS = json.loads((DATA / "design.json").read_text())


def walls(x, edge):
    return sum(100 * (abs(t) - edge) ** 4 for t in x if abs(t) > edge)


def first_penalised(x):
    y = 1 + (x + 1) / 4
    middle = sum((y[i] - 1) ** 2 * (1 + 10 * sin(pi * y[i + 1]) ** 2) for i in range(len(x) - 1))
    return pi / len(x) * (10 * sin(pi * y[0]) ** 2 + middle + (y[-1] - 1) ** 2) + walls(x, 10)


def second_penalised(x):
    middle = sum((x[i] - 1) ** 2 * (1 + sin(3 * pi * x[i + 1]) ** 2) for i in range(len(x) - 1))
    last = (x[-1] - 1) ** 2 * (1 + sin(2 * pi * x[-1]) ** 2)
    return 0.1 * (sin(3 * pi * x[0]) ** 2 + middle + last) + walls(x, 5)


SCALABLE = [
    lambda x: sum(x**2),
    lambda x: sum(abs(x)) + np.prod(abs(x)),
    lambda x: sum(sum(x[: i + 1]) ** 2 for i in range(len(x))),
    lambda x: max(abs(x)),
    optimize.rosen,
    lambda x: sum(np.floor(x + 0.5) ** 2),
    lambda x: sum((i + 1) * t**4 for i, t in enumerate(x)),
    lambda x: -sum(x * sin(sqrt(abs(x)))),
    lambda x: sum(x**2 - 10 * cos(2 * pi * x) + 10),
    lambda x: 20 + np.e - 20 * exp(-0.2 * sqrt(np.mean(x**2))) - exp(np.mean(cos(2 * pi * x))),
    lambda x: sum(x**2) / 4000 - np.prod(cos(x / sqrt(np.arange(1, len(x) + 1)))) + 1,
    first_penalised,
    second_penalised,
]
# The minimisers and minima that the literature prints.
FIXED = {
    14: ([-32, -32], 0.998004),
    15: ([0.1928, 0.1908, 0.1231, 0.1358], 0.0003075),
    16: ([0.08983, -0.7126], -1.0316285),
    17: ([-3.142, 12.275], 0.397887),
    18: ([0, -1], 3),
    19: ([0.114, 0.556, 0.852], -3.86278),
    20: ([0.201, 0.150, 0.477, 0.275, 0.311, 0.657], -3.32237),
    21: ([4] * 4, -10.1532),
    22: ([4] * 4, -10.4029),
    23: ([4] * 4, -10.5364),
}


def sample(problem, count=20):
    x = np.random.default_rng(0).uniform(problem.lower, problem.upper, (count, problem.dim))
    return np.where(problem.integer, np.round(x), x)


@pytest.mark.parametrize("number", range(1, 14))
def test_scalable_classics(number):
    problem = jaxrel.problems.get(f"classic/f{number}", dim=7)
    optimum = {5: 1, 8: 420.9687462275036, 12: -1, 13: 1}.get(number, 0)
    x = np.vstack([np.full(7, optimum), sample(problem), sample(problem) / 50])
    values, slopes = quick.jit(jax.vmap(jax.value_and_grad(problem.objective)))(x)
    np.testing.assert_allclose(values, list(map(SCALABLE[number - 1], x)), rtol=1e-12, atol=1e-14)
    assert float(values[0]) == pytest.approx(problem.best_known, rel=1e-14, abs=1e-14)
    assert np.isfinite(slopes).all()
    assert problem.noisy == (number == 7)


@pytest.mark.parametrize("number", FIXED)
def test_fixed_classics(number):
    problem, (start, printed) = jaxrel.problems.get(f"classic/f{number}"), FIXED[number]
    both = quick.jit(jax.value_and_grad(problem.objective))
    found = optimize.minimize(both, np.array(start, float), jac=True, tol=1e-14)
    assert problem.best_known == pytest.approx(found.fun, rel=1e-12)
    assert problem.best_known == pytest.approx(printed, rel=5e-5)


@pytest.mark.parametrize("name", DESIGNS)
def test_designs(name):
    problem, known = jaxrel.problems.get(name), DESIGNS[name]
    units = np.array([(known["discrete_step"] or {}).get(v, 1) for v in known["names"]])
    x = np.vstack([known["optimum"]["x"] / units, sample(problem)])
    np.testing.assert_array_equal(
        np.array([problem.lower, problem.upper]).T * units[:, None], known["bounds"]
    )
    scope = {"sqrt": sqrt, "pi": pi, **dict(zip(known["names"], (x * units).T, strict=True))}
    for symbol, formula in known["definitions"]:
        scope[symbol] = eval(formula, scope)
    values, excess = quick.jit(jax.vmap(lambda x: (problem.objective(x), problem.constraints(x))))(
        x
    )
    np.testing.assert_allclose(values, eval(known["objective"], scope), rtol=1e-13)
    scales = np.array(known["constraint_scales"])
    expected = np.array([eval(formula, scope) for formula in known["constraints"]]).T
    np.testing.assert_allclose(np.array(excess) / scales, expected / scales, rtol=1e-12, atol=1e-12)
    assert problem.best_known == known["optimum"]["f"] == pytest.approx(float(values[0]), rel=1e-13)


def test_a_centred_problem_keeps_its_box_and_moves_its_optimum():
    problem = jaxrel.problems.get("classic/f1", dim=30, shift=3)
    assert (problem.lower[0], problem.upper[0]) == (-100, 100)
    slope = quick.jit(jax.grad(problem.objective))
    optimum = -np.asarray(slope(np.zeros(30))) / 2
    assert float(quick.jit(problem.objective)(optimum)) == 0
    assert 30 < optimum.std() < abs(optimum).max() < 80
    again, other = (jaxrel.problems.get("classic/f1", shift=seed) for seed in (3, 4))
    assert again.objective(optimum) == 0 < other.objective(optimum)


def test_any_other_problem_takes_its_box_along(quick_compile):
    seen = []
    box = jaxrel.black_box(lambda x: seen.append(x) or -x.sum())
    problem = jaxrel.Problem(box, [0.1, 1, -7], [0.7, 9, -2.3], integer=[False, True, False])
    moved = jaxrel.problems.shifted(problem, 5)
    best = jaxrel.optimize(moved, "de", evaluations=1500).best
    assert best.value == pytest.approx(-7.4)
    assert ((problem.lower <= seen) & (seen <= problem.upper)).all()
    assert (np.array(seen)[:, 1] % 1 == 0).all()
    assert (moved.lower != problem.lower).any()
    assert np.isclose(best.x, moved.lower).sum() == 2
