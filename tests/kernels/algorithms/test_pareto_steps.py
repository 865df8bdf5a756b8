"""The selection of MOEA/D and of GDE3, against plain loops that are given the same children."""

import jax.numpy as jnp
import moocore
import numpy as np
import pytest
import quick

from jaxrel.algorithms import GDE3, MOEAD, Members
from jaxrel.kernels import random
from jaxrel.kernels.algorithms.directions import directions

SIZE = 21


class Recorder:
    """A `Search` on a cube, where the objectives are the first coordinates and the last must be small."""

    lower, upper, width = np.zeros(5), np.ones(5), np.ones(5)

    def __init__(self, objectives, iteration):
        self.objectives, self.iteration = objectives, jnp.asarray(iteration, float)

    def evaluate(self, x, where=None):
        self.trial = Members(x, x[:, : self.objectives], jnp.maximum(x[:, -1] - 0.8, 0))
        if where is not None:
            self.trial = self.trial.replace(~where, Members(x, jnp.inf, jnp.inf))
        return self.trial, self


def steps(algorithm, objectives):
    """The iteration, and the members, the children and the survivors of each of some first steps."""

    @quick.jit
    def step(x, iteration):
        key, search = random.key(iteration), Recorder(objectives, iteration)
        members, _ = search.evaluate(x)
        state, _ = algorithm.step(key, algorithm.init(key, members, search), search)
        return members, search.trial, getattr(state, "members", state)

    for iteration in range(1, 9):
        found = step(np.random.default_rng(iteration).random((SIZE, 5)), np.uint64(iteration))
        yield iteration, *(Members(*map(np.asarray, part)) for part in found)


@pytest.mark.parametrize("objectives", [2, 3])
def test_moead(objectives):
    weights = directions(SIZE, objectives)
    for iteration, members, trial, after in steps(MOEAD(neighbours=5), objectives):
        ideal = np.vstack([part.cost[part.violation == 0] for part in (members, trial)]).min(axis=0)

        def score(member, w, ideal=ideal):
            f, line = member.cost - ideal, w / np.linalg.norm(w)
            across = np.linalg.norm(f - f @ line * line)
            value = max(np.maximum(w, 1e-6) * f) if objectives == 2 else f @ line + 5 * across
            return member.violation, 0 if member.violation else value

        wanted = [members.take(row) for row in range(SIZE)]
        for child, maker in enumerate(range(iteration % 4, SIZE, 4)):
            gaps = ((weights - weights[maker]) ** 2).sum(axis=1).round(12)
            for row in np.argsort(gaps, kind="stable")[:5]:
                if score(trial.take(child), weights[row]) < score(wanted[row], weights[row]):
                    wanted[row] = trial.take(child)
        np.testing.assert_array_equal(after.x, [member.x for member in wanted])
        assert (after.x != members.x).any()


def test_gde3():
    for _, members, trial, after in steps(GDE3(), 2):
        assert ((trial.x > 0) & (trial.x < 1)).all() and (trial.x != members.x).any(axis=1).all()
        pool = np.vstack([trial.x[~members.beats(trial)], members.x[~trial.beats(members)]])
        kept = (pool[:, None] == after.x).all(axis=-1).any(axis=1)
        assert kept.sum() == SIZE
        feasible = pool[:, -1] <= 0.8
        rows = np.flatnonzero(feasible)
        firsts = rows[np.unique(pool[rows, :2], axis=0, return_index=True)[1]]
        ranks = np.where(feasible, 200, 100 + pool[:, -1])  # a copy of a row's values ranks last
        ranks[firsts] = moocore.pareto_rank(pool[firsts, :2])
        assert ranks[kept].max() <= ranks[~kept].min()
