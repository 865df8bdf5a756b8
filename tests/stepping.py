"""Take one step of an algorithm and note its draws, to compare with a plain loop."""

import contextlib
import types
from unittest import mock

import jax
import numpy as np
import quick

import jaxrel
from jaxrel._planning import plan_for
from jaxrel.kernels import random
from jaxrel.kernels.search import driver

# Off the origin and off the diagonal, with unequal widths, so that no term cancels by symmetry.
LOWER, UPPER = np.array([-3.0, -8.0, 0.5, -2.0]), np.array([5.0, 2.0, 4.0, 9.0])
WIDTH, DIM, ITERATIONS = UPPER - LOWER, 4, 12


def f(x):
    return ((x - np.array([1.0, -3.0, 2.0, 4.0])) ** 2 * np.array([1.0, 0.5, 2.0, 0.3])).sum(-1)


def clip(x):
    return np.clip(x, LOWER, UPPER)


def greedy(x, y, objective=f):
    """The clipped y if it is strictly better than x, else x."""
    return clip(y) if objective(clip(y)) < objective(x) else x


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-11, atol=1e-12)


@contextlib.contextmanager
def _noting(kinds, values):
    depth = [0]

    def spy(kind):
        real = getattr(random, kind)

        def draw(*arguments, **options):
            depth[0] += 1
            value = real(*arguments, **options)
            depth[0] -= 1
            if not depth[0]:
                kinds.append(kind)
                values.append(value)
            return value

        return draw

    names = ("uniform", "normal", "integers", "integers_except")
    with mock.patch.multiple(random, **{kind: spy(kind) for kind in names}):
        yield


def steps(algorithm, population=8, objective=f, iterations=ITERATIONS):
    """Yield each step of one run on ``objective``, up to ``iterations``.

    A step has ``before`` and ``after`` (the states), ``x`` (the positions before), ``best`` (the
    best point before), ``t``, ``tau``, ``spent`` (its evaluations) and ``draw(kind, *shape)``.
    That returns the step's next draw and asserts its kind and its shape, axes of size 1 aside.
    Every draw must be taken.
    """
    problem = jaxrel.Problem(objective, LOWER, UPPER)
    plan = plan_for(problem, algorithm, population=population, iterations=iterations)
    kinds = []

    @quick.jit
    def iterate(run):
        kinds.clear()
        with _noting(kinds, values := []):
            return driver.iterate(plan, run), values

    run = quick.jit(driver.start)(plan, random.key(7), True)
    for t in range(1, iterations + 1):
        after, values = iterate(run)
        pending = list(zip(kinds, map(np.squeeze, jax.device_get(values)), strict=True))

        def draw(kind, *shape, pending=pending):
            drawn, value = pending.pop(0)
            assert (drawn, value.shape) == (kind, tuple(size for size in shape if size != 1))
            return value.reshape(shape)

        yield types.SimpleNamespace(
            before=jax.device_get(run.state),
            after=jax.device_get(after.state),
            x=np.array(algorithm.positions(run.state)),
            best=np.array(run.ledger.leader.x),
            t=t,
            tau=t / iterations,
            spent=int(after.ledger.evaluations - run.ledger.evaluations),
            draw=draw,
        )
        assert not pending, f"{len(pending)} draws were not used by the plain loop"
        run = after
