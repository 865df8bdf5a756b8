"""Compile without optimisation, which is up to four times faster, for tests that compute little."""

import contextlib
import functools

import jax

OPTIONS = {"xla_backend_optimization_level": 0}
with contextlib.suppress(jax.errors.JaxRuntimeError):  # later releases have dropped this one
    jax.jit(lambda: 0).lower().compile({"xla_cpu_use_fusion_emitters": False})
    OPTIONS["xla_cpu_use_fusion_emitters"] = False

jit = functools.partial(jax.jit, compiler_options=OPTIONS)
