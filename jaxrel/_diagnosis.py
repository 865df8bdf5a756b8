"""Known answers and a few timings on the user's own device, for ``jaxrel check``."""

import functools
import math
import os
import platform
import time
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import jaxrel
from jaxrel.kernels import random, vecmath
from jaxrel.kernels.compiler import machine, programs
from jaxrel.kernels.structural import tails
from jaxrel.kernels.types import Key

PRECISIONS = ("float64", "float32")
_PACKAGES = ("jax", "numpy", "scipy", "optax", "nvidia-cuda-runtime", "nvidia-cuda-nvcc")
_LEAST_SECONDS = 0.3
_OVERSPEED_RISK = 1 - 0.9999546746767825  # at the optimum, found by enumeration


class CheckResult(NamedTuple):
    """A check passes if its ``error`` is at most ``allowed``. ``fault`` is what it raised."""

    name: str
    dtype: str
    error: float
    allowed: float
    seconds: float
    fault: str

    @property
    def passed(self) -> bool:
        return self.error <= self.allowed


class Timing(NamedTuple):
    name: str
    dtype: str
    nanoseconds: float  # for each evaluation, warm
    fault: str


def environment() -> dict[str, str]:
    installed = {found.name.lower(): found.version for found in metadata.distributions()}
    versions = [f"{n} {v}" for n, v in sorted(installed.items()) if n.startswith(_PACKAGES)]
    devices = machine.chosen_devices()
    memory = (devices[0].memory_stats() or {}).get("bytes_limit")
    settings = [f"{k}={v}" for k, v in os.environ.items() if k.startswith(("XLA_", "JAX_"))]
    return {
        "system": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        "packages": ", ".join(versions),
        "host": f"{machine.cores()} cores, {machine.host_memory() / 1e9:.1f} GB",
        "devices": f"{len(devices)} x {devices[0].device_kind} ({devices[0].platform})"
        + (f", {memory / 1e9:.1f} GB" if memory else ""),
        "settings": " ".join(settings) or "none",
    }


def _relative_error(found: ArrayLike, true: ArrayLike) -> float:
    return float(np.max(np.abs(np.asarray(found, float) / np.asarray(true) - 1)))


def _five_draws(key: Key) -> jax.Array:
    return random.bits(key, 5)


def _random_stream(dtype: str) -> float:
    """How many draws differ from the published outputs of SplitMix64."""
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    published += [4593380528125082431, 16408922859458223821]
    drawn = np.asarray(programs.call(_five_draws, np.uint64(1234567)))
    return float((drawn != np.array(published, np.uint64)).sum())


def _sine_and_logarithm(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return vecmath.sin(x), vecmath.log(x)


def _elementary_functions(dtype: str) -> float:
    x = np.linspace(0.01, 6, 1000).astype(dtype)
    true = np.sin(x.astype(float)), np.log(x.astype(float))
    return float(np.abs(np.array(programs.call(_sine_and_logarithm, x)) - true).max())


def _normal_tails(dtype: str) -> float:
    """ln Φ far into both tails, on which Gumbel, Weibull and exponential variables rest."""
    z = np.linspace(-11, 11, 89)
    tail = np.array([math.erfc(abs(each) / math.sqrt(2)) / 2 for each in z])
    true = np.where(z < 0, np.log(tail), np.log1p(-tail))
    return _relative_error(programs.call(_log_cdf, z.astype(dtype)), true)


def _log_cdf(z: jax.Array) -> jax.Array:
    return tails.log_cdf(z)


def _rotated_bowl(dtype: str) -> float:
    """A product that rounds its factors, as TF32 does, would move this bowl's lowest point."""
    generator = np.random.default_rng(0)
    rotation = np.linalg.qr(generator.normal(size=(8, 8)))[0]
    centre = generator.uniform(1, 4, 8)
    matrix, goal = rotation.astype(dtype), (rotation @ centre).astype(dtype)
    problem = jaxrel.Problem(lambda x: ((matrix @ x - goal) ** 2).sum(), np.full(8, -5), 5)
    runs = jaxrel.optimize(problem, "de", runs=8, iterations=600, dtype=dtype, progress=False)
    return _relative_error(runs.x, centre)


def _redundancy(dtype: str) -> float:
    best = jaxrel.optimize("rrap/overspeed", runs=4, dtype=dtype, progress=False).best
    return _relative_error(1 - best.value, _OVERSPEED_RISK) if best.feasible else math.inf


def _linear_systems(dtype: str) -> float:
    """A chain of springs whose end must move by 1: the stiffness is 12 times the load."""

    def chain(load: jax.Array) -> jaxrel.Problem:
        links = np.eye(12) - np.eye(12, k=-1)

        def excess(x: jax.Array) -> jax.Array:
            return jnp.linalg.solve(x[0] * links.T @ links, load * np.eye(12)[-1])[-1] - 1

        return jaxrel.Problem(jnp.sum, [1], 100, excess)

    loads = np.linspace(1, 8, 100)
    swept = jaxrel.sweep(
        chain, {"load": loads}, "de", runs=3, population=20, iterations=150, progress=False
    )
    return _relative_error(swept.best.value, 12 * loads)


def _black_box(dtype: str) -> float:
    box = jaxrel.black_box(lambda x: math.dist(x, (1, 2)))
    problem = jaxrel.Problem(box, [-5, -5], 5)
    return _relative_error(jaxrel.optimize(problem, "de", iterations=120, progress=False).x, [1, 2])


def _beam() -> jaxrel.LimitState:
    """ln R - ln S is normal, with mean 1.5 and standard deviation 0.5, so β is 3."""
    variables = {"R": jaxrel.LogNormal(mu=2.5, sigma=0.3), "S": jaxrel.LogNormal(mu=1, sigma=0.4)}
    return jaxrel.LimitState(lambda R, S: R - S, variables)


def _form(dtype: str) -> float:
    return _relative_error(jaxrel.form(_beam()).beta, 3)


def _sampling(dtype: str) -> float:
    result = jaxrel.failure_probability(_beam(), "monte-carlo", 0.01, dtype=dtype)
    return _relative_error(result.pf, math.erfc(3 / math.sqrt(2)) / 2)


def _allocation(dtype: str) -> float:
    return _relative_error(jaxrel.allocate("rrap/overspeed").unreliability, _OVERSPEED_RISK)


# For each check, the error that is allowed in each precision. Sampling gets four standard errors.
CHECKS: dict[str, tuple[Callable[[str], float], dict[str, float]]] = {
    "random stream": (_random_stream, {"float64": 0}),
    "sine and logarithm": (_elementary_functions, {"float64": 1e-14, "float32": 5e-6}),
    "normal tails": (_normal_tails, {"float64": 1e-12, "float32": 1e-4}),
    "DE on a rotated bowl": (_rotated_bowl, {"float64": 1e-9, "float32": 2e-5}),
    "auto on rrap/overspeed": (_redundancy, {"float64": 1e-7}),
    "a sweep with linear systems": (_linear_systems, {"float64": 1e-6}),
    "a black box": (_black_box, {"float64": 1e-6}),
    "FORM": (_form, {"float64": 1e-8}),
    "Monte Carlo": (_sampling, dict.fromkeys(PRECISIONS, 0.04)),
    "allocation": (_allocation, {"float64": 1e-7}),
}


def _time_safely(work: Callable[[], float]) -> tuple[float, float, str]:
    """What ``work`` returns, the seconds that it took, and the text of any error."""
    began = time.perf_counter()
    try:
        value, fault = work(), ""
    except Exception as error:  # on unknown hardware anything may fail, and the rest must go on
        value, fault = math.nan, f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    return value, time.perf_counter() - began, fault


def run_checks() -> Iterator[CheckResult]:
    for name, (check, limits) in CHECKS.items():
        for dtype, allowed in limits.items():
            error, seconds, fault = _time_safely(functools.partial(check, dtype))
            yield CheckResult(name, dtype, error, allowed, seconds, fault)


def _search_evaluations(dtype: str, scale: int) -> float:
    runs = 64 if machine.on_cpu() else 1024
    done = jaxrel.optimize(
        "rrap/series",
        "de",
        runs=runs,
        iterations=20 * scale,
        population=100,
        history=2,
        progress=False,
        dtype=dtype,
    )
    return float(done.evaluations.sum())


def _sampling_calls(dtype: str, scale: int) -> float:
    calls = 2**22 * scale
    result = jaxrel.failure_probability(_beam(), "monte-carlo", None, max_calls=calls, dtype=dtype)
    return float(result.calls)


def timings() -> Iterator[Timing]:
    """Each job is made four times as long until the clock can be trusted."""
    for name, job in {
        "DE on rrap/series": _search_evaluations,
        "Monte Carlo": _sampling_calls,
    }.items():
        for dtype in PRECISIONS:
            scale, count, seconds, fault = 1, 1.0, 0.0, ""
            while not fault and seconds < _LEAST_SECONDS:
                scale *= 4
                # On an accelerator a longer job may be a wider one, which is compiled anew.
                for _ in range(2):
                    count, seconds, fault = _time_safely(functools.partial(job, dtype, scale))
            yield Timing(name, dtype, 1e9 * seconds / count, fault)
