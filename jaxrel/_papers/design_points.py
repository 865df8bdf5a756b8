"""The reliability experiments that three papers share.

Compiling is most of their cost. So the cases with one number of variables become one limit state
in standard normal space, with an entry for each.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from numpy.typing import ArrayLike

import jaxrel
from jaxrel._optimize.planning import as_algorithm
from jaxrel._papers import verdicts
from jaxrel._papers.reproduction import Arrays, Reproduction
from jaxrel._papers.verdicts import Measurement
from jaxrel._structural.form_result import search_of
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.types import AnyArray
from jaxrel.plots._structural import distances_of
from jaxrel.problems.structural.numbering import bound_of

SAMPLES = 10**7
# The method of `jaxrel.form`, and its keyword arguments.
FormCall = tuple[str | Algorithm, dict[str, Any]]


class TrueValues(NamedTuple):
    beta: float  # the FORM index
    pf: float
    generalised_index: float


class MonteCarloEstimate(NamedTuple):
    pf: Measurement
    generalised_index: Measurement


@functools.cache
def limit_state(name: str) -> jaxrel.LimitState:
    """A catalogue case with its intervals at the corner where g is least at the medians, as the papers take them."""
    state = jaxrel.problems.get(f"structural/{name}")
    assert isinstance(state, jaxrel.LimitState)
    intervals = [state.variables[key] for key in state.interval_names]
    ends = [(interval.lower, interval.upper) for interval in intervals]
    corners = [
        dict(zip(state.interval_names, corner, strict=True)) for corner in itertools.product(*ends)
    ]
    options = [state.replace(**corner) for corner in corners]
    if len(options) == 1:
        return options[0]
    return min(options, key=lambda option: float(option.in_normal_space(np.zeros(state.dim))))


@functools.cache
def _g_in_normal_space(name: str) -> Callable[[AnyArray], jax.Array]:
    bound_of(limit_state(name))  # Cached before the trace, its numbers become constants there.
    return jax.jit(limit_state(name).in_normal_space)


@functools.cache
def _combined_limit_state(names: tuple[str, ...]) -> jaxrel.LimitState:
    variables = {f"u{index}": jaxrel.Normal(0, 1) for index in range(limit_state(names[0]).dim)}
    functions = [_g_in_normal_space(name) for name in names]

    def g(which: jax.Array, **u: jax.Array) -> jax.Array:
        point = jnp.stack([u[key] for key in variables])
        return jax.lax.select_n(
            which.astype(jnp.int32), *(function(point) for function in functions)
        )

    return jaxrel.LimitState(g, variables | {"which": np.arange(len(names))})


def _form(
    names: tuple[str, ...], method: str | Algorithm, options: dict[str, Any], seed: int
) -> Arrays:
    """``reached`` is the distance of the point that was returned, on the surface or not.

    With ``path``, ``distances`` has the median of that over the runs, after each iteration.
    """
    result = jaxrel.form(_combined_limit_state(names), method, seed=seed, **options)
    assert isinstance(result, jaxrel.FormResult)
    found = {key: getattr(result, key) for key in ("beta", "calls", "iterations")}
    if "runs" in options:  # the optimiser's own calls, without the check of where it ended
        population = options.get("population") or 0
        found["evaluations"] = (
            population + as_algorithm(method).cost(population) * result.iterations
        )
    if options.get("path"):
        found["distances"] = np.median(distances_of(result), axis=1)
    reached = np.linalg.norm(search_of(result).found.points.u[:, 0], axis=-1)
    return found | {"reached": reached.reshape(np.shape(result.beta))}


def run_form(
    reproduction: Reproduction, names: Sequence[str], methods: Mapping[str, FormCall]
) -> dict[tuple[str, str], Arrays]:
    """By case and label, the results of `form` with each of the methods."""
    sizes = dict.fromkeys(limit_state(name).dim for name in names)
    groups = [tuple(name for name in names if limit_state(name).dim == size) for size in sizes]
    # The jobs of one group share programs. If they ran side by side, all would wait for one compilation.
    jobs = list(itertools.product(methods, sorted(groups, key=len, reverse=True)))
    answers = reproduction.run_cached(_form, [(group, *methods[label]) for label, group in jobs])
    return {
        (name, label): {key: values[row] for key, values in answer.items()}
        for (label, group), answer in zip(jobs, answers, strict=True)
        for row, name in enumerate(group)
    }


def _sample_pf(name: str, seed: int) -> dict[str, ArrayLike]:
    return {
        "pf": jaxrel.failure_probability(
            limit_state(name), "monte-carlo", None, seed, max_calls=SAMPLES
        ).pf
    }


def monte_carlo(reproduction: Reproduction, names: Sequence[str]) -> dict[str, MonteCarloEstimate]:
    """pf and the generalised index, with the range of another estimate from as many samples."""
    found = {}
    for name, answer in zip(
        names, reproduction.run_cached(_sample_pf, [(name,) for name in names]), strict=True
    ):
        pf = float(answer["pf"])
        ends = np.clip(pf + np.array([0, -1.96, 1.96]) * (2 * pf * (1 - pf) / SAMPLES) ** 0.5, 0, 1)
        found[name] = MonteCarloEstimate(
            Measurement(*ends), Measurement(*-scipy.special.ndtri(ends[[0, 2, 1]]))
        )
    return found


def by_sqp(name: str, seed: int) -> dict[str, ArrayLike]:
    """SciPy's SLSQP from the origin, with differences."""
    g = _g_in_normal_space(name)
    calls = []

    def counting_g(u: np.ndarray) -> float:
        calls.append(u)
        return float(g(u))

    on_surface = {"type": "eq", "fun": counting_g}
    found = scipy.optimize.minimize(
        lambda u: u @ u, np.zeros(limit_state(name).dim), method="SLSQP", constraints=on_surface
    )
    return {"beta": found.fun**0.5 if found.success else np.nan, "calls": len(calls)}


def truth(name: str) -> TrueValues:
    """The true FORM index, failure probability and generalised index, computed independently."""
    known = verdicts.load_printed("limit-states")["true"][name]
    return TrueValues(known["beta"], known["pf"], -scipy.special.ndtri(known["pf"]))
