"""Take one step of an algorithm and note its draws, to compare with a plain loop."""

import contextlib
import math
import types
from unittest import mock

import jax
import numpy as np
import quick

import jaxrel
from jaxrel._optimize.planning import prepare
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


def levy(step, rows):
    area, angle = step.draw("uniform", rows, DIM), step.draw("uniform", rows, DIM)
    n1, n2 = np.sqrt(-2 * np.log(area)) * [np.cos(np.pi * angle), np.sin(np.pi * angle)]
    sigma = (math.gamma(2.5) * math.sin(0.75 * math.pi) / (math.gamma(1.25) * 1.5 * 2**0.25)) ** (
        2 / 3
    )
    return round(sigma, 7) * n1 / abs(n2) ** (2 / 3)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-11, atol=1e-12)


@contextlib.contextmanager
def _noting(kinds, values, whole):
    depth = [0]

    def spy(module, kind):
        real = getattr(module, kind)

        def draw(*arguments, **options):
            depth[0] += 1
            value = real(*arguments, **options)
            depth[0] -= 1
            if not depth[0]:
                kinds.append(kind.removeprefix("half_"))
                values.append(value if module is random else (arguments, value))
            return value

        return mock.patch.object(module, kind, draw)

    with contextlib.ExitStack() as patches:
        for kind in ("uniform", "half_uniform", "normal", "integers", "integers_except"):
            patches.enter_context(spy(random, kind))
        if whole:
            patches.enter_context(spy(*whole))
        yield


def steps(algorithm, population=8, objective=f, iterations=ITERATIONS, whole=None):
    """Yield each step of one run on ``objective``, up to ``iterations``.

    A step has ``before`` and ``after`` (the states), ``x`` (the positions before), ``best`` (the
    best point before), ``t``, ``tau``, ``spent`` (its evaluations) and ``draw(kind, *shape)``.
    That returns the step's next draw and asserts its kind and its shape, axes of size 1 aside.
    Every draw must be taken. ``whole`` is a module and the name of a function that draws inside a
    loop: ``draw(name)`` returns its arguments and its result. ``u()`` and ``v()`` take a uniform
    draw per individual, and per individual and coordinate.
    """
    problem = jaxrel.Problem(objective, LOWER, UPPER)
    plan = prepare(problem, algorithm, population=population, iterations=iterations).plan
    kinds = []

    @quick.jit
    def iterate(run):
        kinds.clear()
        with _noting(kinds, values := [], whole):
            return driver.iterate(plan, run), values

    run = quick.jit(driver.start)(plan, random.key(7), True)
    for t in range(1, iterations + 1):
        after, values = iterate(run)
        pending = list(zip(kinds, jax.device_get(values), strict=True))

        def draw(kind, *shape, pending=pending):
            drawn, value = pending.pop(0)
            assert drawn == kind
            if whole and kind == whole[1]:
                return value
            assert np.squeeze(value).shape == tuple(size for size in shape if size != 1)
            return value.reshape(shape)

        yield types.SimpleNamespace(
            before=jax.device_get(run.state),
            after=jax.device_get(after.state),
            x=np.array(algorithm.positions(run.state)),
            best=np.array(run.ledger.incumbent.x),
            t=t,
            tau=t / iterations,
            spent=int(after.ledger.evaluations - run.ledger.evaluations),
            draw=draw,
            u=lambda draw=draw: draw("uniform", population),
            v=lambda draw=draw: draw("uniform", population, DIM),
        )
        assert not pending, f"{len(pending)} draws were not used by the plain loop"
        run = after
