"""A program that is cut at its callbacks computes what JAX's own would."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxrel._runtime import programs

pytestmark = pytest.mark.usefixtures("quick_compile")
threads = []


def on_host(x):
    def sine(x):
        threads.append(threading.get_ident())
        return np.sin(x)

    return jax.pure_callback(sine, x, x, vmap_method="expand_dims")


TABLE = np.array([0.5, 1.5, -2.0])
PROGRAMS = {
    "straight": lambda f, x: (f(2 * x) * TABLE + f(f(x)), x, 3.0),
    "branches": lambda f, x: [lax.switch(k, [f, jnp.cos, lambda x: f(-x)], x) for k in range(3)],
    "scan": lambda f, x: lax.scan(lambda c, row: (f(c + row * x[0]), c), x, jnp.outer(TABLE, x)),
    "backward": lambda f, x: lax.scan(lambda c, e: (f(c + e), 2 * c), x[0], TABLE, reverse=True),
    "a root": lambda f, x: lax.custom_root(lambda y: y - x, x, lambda _, y: f(y), lambda _, y: y),
    "beside a look-up": lambda f, x: f(jnp.interp(x, np.sort(TABLE), TABLE)),
    "rows that end apart": lambda f, x: jax.vmap(
        lambda y: lax.while_loop(
            lambda c: c[0] < 3, lambda c: (c[0] + 1.2 + f(y), c[1] + 1), (y, 0)
        )
    )(x),
    "nested, with keys": lambda f, x: lax.fori_loop(
        0,
        3,
        lambda k, c: (jax.random.fold_in(c[0], k), jax.jit(f)(c[1] + jax.random.normal(c[0]))),
        (jax.random.key(0), x),
    )[1],
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_control_flow(name):
    x = np.array([0.3, -1.0, 2.9])
    threads.clear()
    found = programs.call(lambda x: PROGRAMS[name](on_host, x), x)
    assert set(threads) == {threading.get_ident()}
    for one, other in zip(*map(jax.tree.leaves, (found, PROGRAMS[name](jnp.sin, x))), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-12)


def test_a_call_whose_answer_is_not_used_is_not_made():
    threads.clear()
    assert programs.call(lambda x: (on_host(x), on_host(2 * x))[1], np.ones(())) == np.sin(2)
    assert len(threads) == 1
