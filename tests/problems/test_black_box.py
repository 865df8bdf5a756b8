import math
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel

pytestmark = pytest.mark.usefixtures("quick_compile")


def solve(objective, constraints=None, **options):
    problem = jaxrel.Problem(objective, [-3, -3], 3, constraints)
    return jaxrel.optimize(problem, "de", **{"runs": 2, "evaluations": 205} | options)


def test_constraints_are_called_once_per_counted_point():
    calls = {"objective": 0, "constraints": 0}

    def objective(x):
        calls["objective"] += 1
        return math.hypot(*x) ** 2

    def constraints(x):
        calls["constraints"] += 1
        return [2 - x[0] - x[1], x[0] - 2.5]

    runs = solve(jaxrel.black_box(objective), jaxrel.black_box(constraints), evaluations=1505)
    assert calls == {"objective": 3010, "constraints": 3010}
    assert runs.best.value == pytest.approx(2, abs=1e-3)
    assert runs.slack.shape == (2, 2)


def test_every_way_of_calling_gives_the_same_runs():
    threads = set()

    def norm(x):
        threads.add(threading.get_ident())
        return np.linalg.norm(x, axis=-1)

    plain = solve(jaxrel.black_box(norm))
    threads.clear()
    np.testing.assert_array_equal(solve(jaxrel.black_box(norm, workers=2)).x, plain.x)
    assert threading.get_ident() not in threads
    vectorised = jaxrel.black_box(norm, vectorized=True, workers=3)
    np.testing.assert_array_equal(solve(vectorised).x, plain.x)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(solve(jaxrel.black_box(np.linalg.norm, pool=pool)).x, plain.x)


def test_two_boxes_of_one_shape_are_not_confused():
    for centre in (1, -2):
        box = jaxrel.black_box(lambda x, centre=centre: math.dist(x, (centre, centre)))
        assert solve(box, evaluations=1000).best.x == pytest.approx([centre, centre], abs=0.01)


def test_inside_a_jax_function_and_with_jax_inside():
    box = jaxrel.black_box(lambda x: float(jnp.abs(x - 1).sum()))
    best = solve(lambda x: 5 + box(2 * x), evaluations=800, runs=1).best
    assert best.x == pytest.approx([0.5, 0.5], abs=0.01)


@pytest.mark.parametrize("options", [{}, {"workers": 2}, {"vectorized": True}])
def test_an_exception_names_its_point(options):
    def fragile(x):
        if (x[..., 0] > 2).any():
            raise ZeroDivisionError("mesh failed")
        return x.sum(axis=-1)

    with pytest.raises(jaxrel.BlackBoxError, match=r"fragile.*mesh failed.*at the point") as caught:
        solve(jaxrel.black_box(fragile, **options))
    assert caught.value.point[0] > 2
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize(
    ("function", "words"), [(lambda x: x, "returned shape"), (lambda x: None, "real numbers")]
)
def test_a_wrong_result_is_refused(function, words):
    with pytest.raises(jaxrel.InputError, match=words):
        solve(jaxrel.black_box(function))
