"""Nothing waits for ever, whatever linear algebra a function does."""

import math
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from jax.extend.core import jaxpr_as_fun
from jax.scipy import linalg
from places import SUPPORT

from jaxrel.kernels.jax_internals import waits

CASES = ["optimize", "all_kinds", "black_box", "study", "sweep", "solver", "sampling", "truss"]


def ends(case, **environment):
    command = [sys.executable, SUPPORT / "linear_algebra.py", case]
    subprocess.run(command, check=True, timeout=180, env=os.environ | environment)


@pytest.mark.parametrize("case", quick.sample(CASES, "optimize", "black_box"))
def test_it_ends_with_the_right_values(case):
    ends(case)


@pytest.mark.thorough
@pytest.mark.parametrize("threads", [1, 3, 8])
def test_with_more_workers_or_fewer_threads(threads):
    devices = "--xla_force_host_platform_device_count=8"
    ends("optimize", PJRT_NPROC=str(threads), XLA_FLAGS=devices)


OPERATIONS = {
    "solve": lambda a: jnp.linalg.solve(a, a[0]),
    "gradient": jax.grad(lambda a: jnp.linalg.slogdet(a)[1] + jnp.linalg.inv(a).sum()),
    "cholesky": lambda a: linalg.cho_solve(linalg.cho_factor(a @ a.T), a),
    "eigh": lambda a: jnp.linalg.eigh(a + a.T)[0],
    "eig": lambda a: jnp.sort(abs(jnp.linalg.eigvals(a))),
    "lstsq": lambda a: jnp.linalg.lstsq(a[:, :5], a[:, 5])[0],
    "qr": lambda a: [jnp.linalg.qr(a), linalg.qr(a, pivoting=True)],
    "expm": lambda a: linalg.expm(a / 50),
    "sqrtm": lambda a: [linalg.sqrtm(a), linalg.hessenberg(a), jax.lax.linalg.tridiagonal(a)],
    "tridiagonal": lambda a: jax.lax.linalg.tridiagonal_solve(a[0], 5 + a[1], a[2], a),
    "in a loop": lambda a: jax.lax.fori_loop(0, 2, lambda _, b: jnp.linalg.inv(b), a),
}


def spreads(function, matrices):
    """Whether some LAPACK call gets a batch that jaxlib 0.10 would hand to its threads."""
    text = jax.jit(function).lower(matrices).as_text()
    calls = re.findall(r'@lapack_(\w+).*?num_batch_dims = "(\d)".* : \(tensor<([\dx]+)', text)
    assert len(calls) == text.count("@lapack_") > 0
    for routine, axes, shape in calls:
        count = math.prod(map(int, shape.split("x")[: int(axes)]))
        weight = {"potr": 1 / 3, "getr": 1, "trsm": 1}.get(routine[1:5], 12)
        if count > 1 and count * weight * matrices.shape[-1] ** 3 >= 200_000:
            return True
    return False


@pytest.mark.parametrize("name", quick.sample(list(OPERATIONS), "solve", "in a loop"))
@pytest.mark.parametrize("size", [64, 20])
@pytest.mark.cpu
def test_each_call_is_small_and_the_values_stay(name, size):
    function = OPERATIONS[name]
    matrices = np.random.default_rng(1).uniform(size=(37, size, size)) + size * np.eye(size)
    closed = jax.make_jaxpr(jax.vmap(function))(matrices)
    assert spreads(jaxpr_as_fun(closed), matrices)
    expected = jax.tree.leaves(quick.jit(lambda a: jax.lax.map(function, a))(matrices))
    for guarded in (
        jaxpr_as_fun(waits.for_the_cpu(closed)[0]),
        jax.vmap(waits.without_waits(function, on_cpu=True)),
    ):
        assert not spreads(guarded, matrices)
        for found, true in zip(
            jax.tree.leaves(quick.jit(guarded)(matrices)), expected, strict=True
        ):
            np.testing.assert_allclose(found, true, rtol=1e-9, atol=1e-11)


def test_an_fft_is_compiled_for_one_thread():
    options = [waits.for_the_cpu(jax.make_jaxpr(f)(np.ones(8)))[1] for f in (jnp.fft.fft, jnp.sin)]
    assert options == [{"xla_cpu_multi_thread_eigen": False}, {}]
