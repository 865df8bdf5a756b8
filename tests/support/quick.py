"""Two ways to keep the tests short: compile without optimisation, and run a sample of cases."""

import contextlib
import functools

import jax
import pytest

OPTIONS = {"xla_backend_optimization_level": 0}
with contextlib.suppress(jax.errors.JaxRuntimeError):  # later releases have dropped this one
    jax.jit(lambda: 0).lower().compile({"xla_cpu_use_fusion_emitters": False})
    OPTIONS["xla_cpu_use_fusion_emitters"] = False

jit = functools.partial(jax.jit, compiler_options=OPTIONS)


def sample(cases, *usual):
    """``make test`` runs the ``usual`` cases, and ``make test-all`` all of them."""
    assert all(case in cases for case in usual)
    return [pytest.param(c, marks=() if c in usual else pytest.mark.thorough) for c in cases]
