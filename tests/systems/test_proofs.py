"""Nothing that is called proven or exhaustive is beaten by brute force."""

import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from jax.tree_util import Partial

from jaxrel import Redundancy, allocate, k_out_of_n, network, parallel, series
from jaxrel._systems import blocks, search
from jaxrel.kernels.jax_internals.dependence import reads
from jaxrel.kernels.jax_internals.monotony import is_monotone

pytestmark = pytest.mark.usefixtures("quick_compile")
DIAGRAMS = {
    "series": series(*"abcd"),
    "blocks": series(parallel("a", "b"), parallel("c", "d")),
    "vote": series(k_out_of_n(2, *"abc"), "d"),
    "shared": parallel(series("a", "b"), series("c", parallel("a", "d"))),
}
ABC = series(*"abc")


def tariff(prices, fee, pair, r, n):
    """With a discount from three copies on, a fixed charge, and a fee that two parts incur together."""
    cost = prices[0] * n - prices[1] * (n >= 3) + prices[2] * (n > 0)
    return {"cost": cost + fee * (pair @ n >= 5), "weight": prices[3] * n}


@pytest.mark.parametrize("name", quick.sample(DIAGRAMS, "blocks"))
def test_discounts_fees_decimals_and_exact_targets(name):
    diagram, designs = DIAGRAMS[name], np.array(list(itertools.product(range(4), repeat=4)))
    for seed in range(12):
        random = np.random.default_rng(seed)
        tenths, percent = random.integers(1, 40, (4, 4)), random.integers(1, 20, 4) * 5
        fee, pair = (
            np.eye(4, dtype=int)[seed % 4] * random.integers(-30, 60),
            random.permutation([1, 1, 0, 0]),
        )
        used = [tariff(tenths, fee, pair, None, n) for n in designs]
        cost, weight = (np.array([own[key].sum() for own in used]) for key in ("cost", "weight"))
        works = diagram.reliability((1 - (1 - percent / 100) ** designs).T)
        works = np.array([float(f"{value:.14g}") for value in works])  # as they would be typed
        limit = np.sort(weight)[170]
        usage, light = Partial(tariff, tenths / 10, fee / 10, 1.0 * pair), weight <= limit
        problem = Redundancy(
            diagram, percent / 100, (0, 3), usage, {"cost": 9, "weight": limit / 10}
        )

        budgets = random.choice(cost[light & (cost > 0)], 4)
        curve = allocate(problem, budget=budgets / 10)
        assert set(curve.optimality) == {"proven"} and (curve.slack["cost"] >= 0).all()
        assert curve.reliability == pytest.approx(
            [works[light & (cost <= b)].max() for b in budgets]
        )
        targets = random.choice(works[light & (works > works[light].max() / 10)], 4)
        cheapest = allocate(problem, target=targets)
        assert set(cheapest.optimality) == {"proven"}
        assert 10 * cheapest.use["cost"] == pytest.approx(
            [cost[light & (works >= t)].min() for t in targets]
        )


def steps(prices, r, n):
    return {
        "cost": n
        * jnp.asarray(prices)[np.arange(3), jnp.searchsorted(np.array([0.9, 0.95, 0.99]), r)]
    }


def concave(prices, r, n):
    return {"cost": n * prices[:, 0] * (1 + 3 * jnp.sqrt(r - 0.79))}


def ramps(prices, r, n):
    return {"cost": n * (prices[:, 0] * (2 + jnp.tanh(300 * (r - 0.9))) + 0.02 / (1 - r))}


@pytest.mark.parametrize(
    "diagram", quick.sample([ABC, k_out_of_n(2, *"abc")]), ids=["series", "vote"]
)
@pytest.mark.parametrize("usage", [steps, concave, ramps])
def test_costs_that_bend_or_jump_with_the_reliability(usage, diagram):
    grid = np.union1d(np.linspace(0.8, 0.999, 28), [0.9, 0.95, 0.99])
    r, n = (axis.ravel() for axis in np.meshgrid(grid, [1.0, 2, 3]))
    works = diagram.reliability(list(np.ix_(*[1 - (1 - r) ** n] * 3)))
    for seed in range(6):
        prices = np.random.default_rng(seed).uniform(3, 12, (3, 4)).cumsum(axis=1)
        costs = jax.vmap(lambda r, n, p=prices: usage(p, jnp.full(3, r), n)["cost"])(r, n)
        cost = sum(np.ix_(*np.asarray(costs).T))
        budgets = np.quantile(cost, [0.01, 0.1, 0.4])
        problem = Redundancy(diagram, (0.8, 0.999), (1, 3), Partial(usage, prices), {"cost": 1})
        curve = allocate(problem, budget=budgets)
        claimed = (curve.optimality != "best found") | (usage is steps)
        brute = np.array([works[cost <= budget].max() for budget in budgets])
        assert (curve.reliability >= brute - 1e-12)[claimed].all()
        assert (curve.reliability >= brute - 0.01).all()


def test_a_step_in_the_price_is_found_and_not_called_exhaustive():
    usage = Partial(steps, np.tile([10.0, 16, 30, 60], (3, 1)))
    best = allocate(Redundancy(ABC, (0.8, 0.999), (1, 3), usage, {"cost": 50}))
    assert (best.reliability, best.optimality) == (pytest.approx(0.88209), "best found")
    assert "smooth and monotone" in best.message


def test_a_rare_fee_is_seen():
    def usage(r, n):
        return {"cost": (np.array([2, 10, 10]) * n).at[0].add(40 * (n[0] + n[1] >= 16))}

    best = allocate(Redundancy(ABC, [0.5, 0.95, 0.9], (1, 8), usage, {"cost": 66}))
    assert (list(best.copies.values()), best.optimality) == ([8, 2, 3], "proven")


@pytest.mark.parametrize("reliability", quick.sample([0.95, (0.5, 0.95)], 0.95))
def test_rounding_error_is_not_a_shortfall(reliability):
    pair = Redundancy(
        series("a", "b"), reliability, (1, 8), {"cost": {"a": 1.1, "b": 2.2}}, {"cost": 3.3}
    )
    best = allocate(pair)
    assert (best.use, best.slack, best.reliability) == (
        {"cost": 3.3},
        {"cost": 0},
        pytest.approx(0.9025),
    )
    assert pair.constraints(best.x) <= 0
    assert "is 3.3, and its limit is 3.29999999999." in allocate(pair, budget=3.29999999999).message
    one = Redundancy(series("a"), reliability, (1, 8), {"cost": 0.1}, {"cost": 0.3})
    assert allocate(one).copies == {"a": 3}
    exact = [float(1 - Fraction(1, 20) ** n) for n in (2, 7)]
    assert list(allocate(one, target=[*exact, 0.9975 + 1e-12]).copies["a"]) == [2, 7, 3]


def test_the_fallback_finds_a_design_that_works(monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_ROWS", 1)
    monkeypatch.setattr(search, "_MOST_LISTED", 2**16)
    votes = series(*(k_out_of_n(2, *(f"{i}.{j}" for j in range(5))) for i in range(5)))
    r, prices = np.repeat([[0.8, 0.83, 0.86, 0.89, 0.92], [3, 4, 5, 6, 7]], 5, axis=1)
    problem = Redundancy(votes, r, (0, 1), {"cost": prices}, {"cost": 87.5})
    curve, cheapest = allocate(problem, budget=[50, 87.5]), allocate(problem, target=0.89)
    assert {*curve.optimality, cheapest.optimality} == {"best found"} and cheapest.use["cost"] < 92
    assert curve.reliability == pytest.approx([r[::5].prod() ** 2, 0.898253], rel=0.02)


def test_a_large_network_is_not_called_proven():
    ends = [(i, j) for i in range(8) for j in range(i + 1, 8) if (i, j) != (0, 7)]
    mesh = network({str(end): end for end in ends}, 0, 7)
    best = allocate(Redundancy(mesh, 0.9, (0, 3), {"cost": 1}, {"cost": 12}))
    assert best.optimality == "best found" and best.unreliability < 1e-5


TABLE, PAIRS = np.arange(16.0).reshape(4, 4), np.kron(np.eye(2), np.ones((2, 2)))
READS = {
    "elementwise": (lambda n: jnp.where(n > 2, jnp.exp(n), 3 * n), [1, 2, 4, 8]),
    "a table by copies": (lambda n: jnp.asarray(TABLE)[np.arange(4), n.astype(int)], [1, 2, 4, 8]),
    "interpolation": (lambda n: jnp.interp(n, TABLE[0], TABLE[1] ** 2), [1, 2, 4, 8]),
    "a polynomial": (lambda n: jnp.polyval(TABLE[1], n), [1, 2, 4, 8]),
    "bits": (jnp.log2, [1, 2, 4, 8]),
    "doubled": (lambda n: jnp.ldexp(n, 1), [1, 2, 4, 8]),
    "running sums": (lambda n: jax.lax.scan(lambda s, m: (s + m, s), 0.0, n)[1], [15] * 4),
    "selection": (lambda n: jnp.select([n < 1, n < 2], [n, 2 * n], 7), [1, 2, 4, 8]),
    "rolled": (lambda n: n * jnp.roll(n, 1), [9, 3, 6, 12]),
    "a matrix": (lambda n: PAIRS @ n, [3, 3, 12, 12]),
    "rows": (lambda n: n.reshape(2, 2).max(axis=1).repeat(2), [3, 3, 12, 12]),
    "a mask": (lambda n: np.array([1, 0, 0, 0]) * n[2:].sum(), [12, 0, 0, 0]),
    "set": (lambda n: n.at[1].set(n[3]), [1, 8, 4, 8]),
    "stacked": (
        lambda n: jnp.array([n[0] + n[1], 1, n[2], n[np.array([0, 3])].sum()]),
        [3, 0, 4, 9],
    ),
    "chosen by a copy": (lambda n: n[n[0].astype(int)] + n, [15] * 4),
    "sorted": (jnp.sort, [15] * 4),
    "a branch": (lambda n: jax.lax.cond(n[0] > 1, lambda: n, lambda: -n), [15] * 4),
    "a loop": (lambda n: jax.lax.fori_loop(0, 3, lambda _, m: m + jnp.roll(m, 1), n), [15] * 4),
}


@pytest.mark.parametrize("name", READS)
def test_dependence_is_read_from_the_program(name):
    function, masks = READS[name]
    assert reads(jax.make_jaxpr(function)(np.zeros(4)), [[1, 2, 4, 8]])[0].tolist() == masks


@pytest.mark.parametrize(
    ("function", "established"),
    [
        (lambda r: 3 * (-1000 / jnp.log(r)) ** 1.5 + r / (1 - r) - (1 - r) ** 2, True),
        (lambda r: jnp.tan(np.pi * r / 2) ** (1 + r) + jnp.exp((r - 0.5) / (1 - r)), True),
        (lambda r: jnp.where(np.array([True]), 2**r, r), True),
        (lambda r: (r - 0.7) ** 2, False),
        (lambda r: r * (1.4 - r), False),
        (lambda r: 1 / (r - 0.7), False),
        (lambda r: r + 1e-3 * jnp.sin(2e3 * r), False),
        (lambda r: r - jnp.exp(-((1e5 * (r - 0.71234)) ** 2)), False),
        (lambda r: jnp.ceil(10 * r), False),
        (lambda r: jnp.where(r > 0.7, 1.0, 0), False),
    ],
)
def test_monotony_is_read_from_the_program(function, established):
    assert is_monotone(function, jnp.array([0.6]), jnp.array([0.99])).all() == established
