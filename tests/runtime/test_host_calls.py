"""A program that stops to call Python computes what JAX's own would, and never hangs."""

import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxrel
from jaxrel.kernels.compiler import programs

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


def test_more_programs_can_wait_at_once_than_a_client_of_jax_allows():
    everyone = threading.Barrier(40, timeout=60)

    def meet(x):
        everyone.wait()
        return np.asarray(jnp.sin(x))

    def program(x):
        return 2 * jax.pure_callback(meet, x, x)

    rows = np.arange(40.0)[:, None] + np.zeros(20_000)
    executable = programs.compile_for(jax.devices()[:1], program, rows[0]).on(jax.devices()[0])
    with ThreadPoolExecutor(40) as pool:
        np.testing.assert_allclose(list(pool.map(executable, rows)), 2 * np.sin(rows))


def test_a_black_box_may_itself_use_the_same_solver():
    def lowest(function):
        problem = jaxrel.Problem(jaxrel.black_box(function), [0], 4)
        return jaxrel.optimize(problem, "de", population=4, iterations=1).best

    outer = lowest(lambda x: lowest(lambda y: x[0] + y[0]).value)
    assert outer.value == outer.x[0] + lowest(lambda y: y[0]).value


def test_a_black_box_that_fails_inside_a_custom_root():
    box = jaxrel.black_box(lambda x: 1 / 0)

    def objective(x):
        return lax.custom_root(lambda y: y - x[0], x[0], lambda _, y: box(y[None]), lambda _, y: y)

    with pytest.raises(jaxrel.BlackBoxError, match="ZeroDivisionError"):
        jaxrel.optimize(jaxrel.Problem(objective, [0], 1), "de", iterations=1)


def test_many_threads_may_start_linked_solvers_at_once():
    def index(mean):
        variables = {"a": jaxrel.Normal(mean + np.arange(6), 1), "b": jaxrel.Normal(0, 1)}
        return jaxrel.form(jaxrel.LimitState(lambda a, b: a - b, variables)).beta

    index(1)
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(index, range(1, 13)))
    np.testing.assert_allclose(found, np.add.outer(np.arange(1, 13), np.arange(6)) / 2**0.5)


ENDLESS = """
import jax, jaxrel
def endless(x):
    return jax.lax.while_loop(lambda y: y > -5, jax.numpy.sin, x[0])
jaxrel.optimize(jaxrel.Problem(jax.numpy.sum, [0], 1), "de", iterations=1)
print(flush=True)
jaxrel.optimize(jaxrel.Problem(endless, [0], 1), "de", iterations=1)
"""
COMPILING = """
import time, jax, jaxrel
from jaxrel.kernels.compiler import programs
programs.compile_with = lambda *_: (print(flush=True), time.sleep(600))
jaxrel.form("structural/rp8")
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("script", [ENDLESS, COMPILING], ids=["endless", "compiling"])
def test_a_second_ctrl_c_ends_the_process(script, monkeypatch):
    monkeypatch.setenv("JAXREL_CACHE_DIR", "")
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    # A shell makes what it starts in the background ignore Ctrl-C.
    hears = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen([sys.executable, "-c", hears + script], **pipes) as process:
        try:
            process.stdout.readline()
            for _ in range(2):
                time.sleep(3)
                process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode in (130, -signal.SIGINT)


FORKED = """
import os, jaxrel
problem = jaxrel.Problem(lambda x: x[0], [0], 1)
jaxrel.optimize(problem, "de", iterations=1)
if not os.fork():
    try:
        jaxrel.optimize(problem, "de", iterations=1)
    except jaxrel.InputError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_a_forked_child_is_told_to_spawn():
    done = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, timeout=120)
    assert b'"spawn"' in done.stdout
