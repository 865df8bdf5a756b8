"""Fronts, crowding, niching and contributions, against moocore and plain loops."""

import itertools

import jax
import moocore
import numpy as np
import pytest
import quick
from scipy import stats

from jaxrel.algorithms import Members, crowded_survivors, crowding_distances, pareto_ranks
from jaxrel.kernels import random
from jaxrel.kernels.algorithms import directions, nsga3, variation
from jaxrel.kernels.algorithms.contributions import without_least_contributors
from jaxrel.kernels.checks import InputError

SHAPES = quick.sample([(70, 2), (64, 3), (300, 2), (5, 6), (129, 4)], (70, 2), (64, 3))


def members(cost, violation=None):
    violation = np.zeros(len(cost)) if violation is None else violation
    return Members(np.arange(len(cost), dtype=float)[:, None], cost, violation)


def crowding_by_a_loop(cost, ranks):
    found = np.zeros(len(cost))
    for rank, column in itertools.product(set(ranks), cost.T):
        rows = sorted(np.flatnonzero(ranks == rank), key=lambda row: column[row])
        for before, row, after in zip(rows, rows[1:], rows[2:], strict=False):
            found[row] += (column[after] - column[before]) / (column[rows[-1]] - column[rows[0]])
        found[[rows[0], rows[-1]]] = np.inf
    return found


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_fronts_crowding_and_survivors(shape):
    @quick.jit
    def sort(pool):
        ranks = pareto_ranks(pool)
        return ranks, crowding_distances(pool, ranks), crowded_survivors(pool, shape[0] // 2).x

    generator = np.random.default_rng(0)
    for scale, offset in [(1, 0), (1e-12, 0), (1, -1e6), (1e200, 0)]:
        cost = offset + generator.normal(size=shape) * scale * 10.0 ** np.arange(shape[1])
        ranks, crowding, kept = map(np.asarray, sort(members(cost)))
        np.testing.assert_array_equal(ranks, moocore.pareto_rank(cost))
        np.testing.assert_allclose(crowding, crowding_by_a_loop(cost, ranks), rtol=1e-9)
        assert kept[:, 0].tolist() == np.lexsort((-crowding, ranks))[: shape[0] // 2].tolist()


def test_ties_copies_and_rows_that_are_infeasible_or_failed():
    generator, rank = np.random.default_rng(1), quick.jit(pareto_ranks)
    for _ in range(30):
        cost = generator.integers(-2, 3, (70, 2)) * generator.choice([-1.0, 1.0], (70, 2))
        violation = generator.choice([0, 0, 0, 0.5, 2, 7, np.inf], 70) + (generator.random() < 0.1)
        cost[np.isinf(violation)] = np.inf
        pool, ranks = members(cost, violation), np.asarray(rank(members(cost, violation)))
        feasible = np.flatnonzero(violation == 0)
        firsts = feasible[np.unique(cost[feasible] + 0.0, axis=0, return_index=True)[1]]
        if len(firsts):
            np.testing.assert_array_equal(ranks[firsts], moocore.pareto_rank(cost[firsts]))
        key = np.where(violation == 0, 100, violation)  # copies go behind the infeasible
        key[firsts] = 0
        assert (ranks[:, None] < ranks)[key[:, None] < key].all()
        beats = pool.take(np.arange(70)[:, None]).beats(pool)
        dominates = (cost[:, None] <= cost).all(-1) & (cost[:, None] < cost).any(-1)
        both = (violation[:, None] == 0) & (violation == 0)
        np.testing.assert_array_equal(
            beats, np.where(both, dominates, violation[:, None] < violation)
        )


def test_a_chain_longer_than_the_fronts_that_are_sorted_keeps_its_order():
    places = np.random.default_rng(2).permutation(200)
    ranks = quick.jit(pareto_ranks)(members(np.column_stack([places, places]) / 7))
    np.testing.assert_array_equal(np.argsort(ranks), np.argsort(places))


def test_several_objectives_have_no_single_order():
    for method in ("best_row", "worst_row", "ranks", "order", "fitness"):
        with pytest.raises(InputError, match="no single order"):
            getattr(members(np.eye(3)), method)()


@pytest.mark.parametrize("branch", ["cpu", "default"])
@pytest.mark.parametrize("objectives", [2, 3])
def test_the_least_contributors_go_as_they_would_one_at_a_time(objectives, branch, monkeypatch):
    """The branch "default" is what an accelerator does."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *given, **by: by[branch](*given))
    generator = np.random.default_rng(3)
    thin = quick.jit(lambda *given: without_least_contributors(*given))
    for power in (1, 2, 0.5, 1, 2, 0.5):
        cost = generator.dirichlet(np.ones(objectives), 60) ** power
        front, excess = generator.random(60) < 0.9, generator.integers(0, 40)
        rows = np.flatnonzero(front)
        reference = cost[rows].min(axis=0) + 11 * np.ptp(cost[rows], axis=0)
        for _ in range(excess):
            rows = np.delete(rows, moocore.hv_contributions(cost[rows], ref=reference).argmin())
        scaled = cost * [1e-5, 300, 1][:objectives] - 4e-5
        assert np.flatnonzero(thin(scaled, front, excess)).tolist() == rows.tolist()


def test_niching_fills_the_emptiest_directions_and_begins_each_with_its_nearest():
    generator, size = np.random.default_rng(4), 15
    lines, turns_of = (
        directions.unit_directions(size, 3),
        quick.jit(nsga3.niching_turns, static_argnums=3),
    )
    for seed in range(20):
        scaled, ranks = (
            generator.dirichlet([0.7] * 3, 30),
            (generator.random(30) < 0.8).astype(np.int32),
        )
        distances = np.linalg.norm(np.cross(scaled[:, None], lines), axis=-1)
        niche, distance = distances.argmin(axis=1), distances.min(axis=1)
        turns = np.asarray(turns_of(random.key(seed), scaled, ranks, size))
        counts = np.bincount(niche[ranks == 0], minlength=size)
        left = sorted(np.flatnonzero(ranks == 1), key=lambda row: turns[row])
        while left:
            row = left[0]
            assert counts[niche[row]] == counts[niche[left]].min()
            if not counts[niche[row]]:
                assert distance[row] == min(distance[r] for r in left if niche[r] == niche[row])
            counts[niche[left.pop(0)]] += 1


def test_intercepts():
    points = np.diag([2.0, 1, 3]) + np.random.default_rng(5).random((3, 3)) / 5
    np.testing.assert_allclose(nsga3._intercepts(points), 1 / np.linalg.solve(points, np.ones(3)))
    assert np.isnan(nsga3._intercepts(points[[0, 0, 2]])).any()


@pytest.mark.parametrize(("count", "objectives"), [(100, 2), (91, 3), (100, 3), (100, 10), (4, 7)])
def test_directions_are_distinct_and_as_many_as_asked(count, objectives):
    found = directions.directions(count, objectives)
    assert np.unique(found.round(9), axis=0).shape == (count, objectives) and found.min() >= 0
    np.testing.assert_allclose(found.sum(axis=1), 1)
    if count == 91:
        np.testing.assert_allclose(found * 12, (found * 12).round(), atol=1e-12)
    assert directions.neighbours(count, objectives, 3)[:, 0].tolist() == list(range(count))


class Box:
    lower, upper = np.array([-1.0, 0, 2, 0]), np.array([3.0, 1, 2, 1])
    width = upper - lower


def test_crossover_and_mutation_have_debs_distributions():
    """The published formulas map a uniform u to a child, so they also give its quantiles."""
    u, count = np.linspace(0, 1, 4001)[1:-1], 20_000
    one, other = (
        np.tile([[-0.9, 0.2, 2, 1e-12]], (count, 1)),
        np.tile([[1, 0.2, 2, 3e-12]], (count, 1)),
    )
    cross = quick.jit(lambda key: variation.bounded_crossover(key, one, other, 0.8, 2.0, Box))
    children = np.array(cross(random.key(0))).reshape(2, count, 4)
    assert (children[..., 1:3] == [0.2, 2]).all()
    for j in (0, 3):
        low, high = one[0, j], other[0, j]
        pairs = children[:, children[0, :, j] != low, j]
        assert pairs.shape[1] / count == pytest.approx(0.4, abs=0.015)
        assert (pairs[0] < pairs[1]).mean() == pytest.approx(0.5, abs=0.02)
        sides = (
            (pairs.min(axis=0), low - Box.lower[j], -1),
            (pairs.max(axis=0), Box.upper[j] - high, 1),
        )
        for found, room, sign in sides:
            share = u * (2 - (1 + 2 * room / (high - low)) ** -3.0)
            spread = np.where(share <= 1, share, 1 / (2 - share)) ** (1 / 3)
            assert (
                stats.ks_2samp(found, (low + high + sign * spread * (high - low)) / 2).pvalue > 1e-3
            )

    def mutate(count, must_move):
        return variation.bounded_mutation(random.key(1), one, count, 4.0, Box, must_move)

    forced = np.asarray(jax.jit(mutate)(0.0, np.arange(count) < 8000)) != one
    assert forced.sum(axis=1).max() == 1 and not forced[8000:].any()
    assert forced.sum(axis=0) == pytest.approx([2000, 2000, 0, 2000], abs=150)
    mutated = np.asarray(jax.jit(mutate)(1.0, np.zeros(count, bool)))
    assert (
        (mutated[:, 2] == 2).all() and (mutated >= Box.lower).all() and (mutated <= Box.upper).all()
    )
    for j in (0, 1, 3):
        moved = mutated[mutated[:, j] != one[0, j], j]
        assert len(moved) / count == pytest.approx(0.25, abs=0.015)
        t = (one[0, j] - Box.lower[j]) / Box.width[j]
        down = np.expm1(np.log1p((1 - 2 * u[u < 0.5]) * np.expm1(5 * np.log1p(-t))) / 5)
        up = 1 - (2 - 2 * u[u >= 0.5] + (2 * u[u >= 0.5] - 1) * t**5) ** 0.2
        assert stats.ks_2samp(moved, one[0, j] + np.append(down, up) * Box.width[j]).pvalue > 1e-3
