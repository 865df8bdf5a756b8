"""The improvement problems of Zhao et al. (2023): their vehicle, and random hybrid systems."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.types import Seed
from jaxrel.problems.problem import hooks_of
from jaxrel.problems.systems.costs import FORMS, ExponentialCost, PowerCost, TrigonometricCost
from jaxrel.problems.systems.diagram import MOST_COMPONENTS, Diagram, parallel, series
from jaxrel.problems.systems.improvement import Improvement

_PRESENT = [0.8, 0.77, 0.8, 0.79, 0.76, 0.8, 0.77]
_K = [1000, 1500, 700, 1100, 1300, 1600, 1000]
_COSTS = {
    "power": PowerCost(_K, [0.6, 0.8, 0.7, 0.8, 0.7, 0.6, 0.7]),
    "trigonometric": TrigonometricCost(_K, [1.7, 1.6, 1.6, 1.7, 1.8, 1.8, 1.7]),
    "exponential": ExponentialCost(
        c_b=[3, 3, 5, 5, 3, 5, 3],
        f=[0.53, 0.63, 0.38, 0.4, 0.66, 0.53, 0.63],
        r_min=[0.65, 0.65, 0.5, 0.5, 0.65, 0.65, 0.5],
    ),
}
_BEST_KNOWN = {
    "power": {0.2: 1.0, 0.5: 1.0, 1: 1.0},
    "trigonometric": {0.2: 0.5752510521198458, 0.5: 0.642146931638252, 1: 0.7086337132498737},
    "exponential": {0.2: 0.6520175759933919, 0.5: 0.7234316867134698, 1: 0.7752135299978181},
}


def _vehicle(form: str, fraction: float = 0.5) -> Improvement:
    drive = parallel(series("c2", "c3"), series("c4", "c5", "c6"))
    return Improvement(
        series("c1", drive, "c7"),
        _PRESENT,
        _COSTS[form],
        fraction=fraction,
        name=f"vehicle/{form}",
        best_known=_BEST_KNOWN[form].get(checks.real_number("fraction", fraction, 0)),
        source="Zhao et al. (2023), section 5. The diagram is recovered from their Table 7.",
    )


BUILDERS: dict[str, Callable[..., Improvement]] = {
    f"vehicle/{form}": functools.partial(_vehicle, form) for form in _COSTS
}


def _structure(generator: np.random.Generator, names: list[str]) -> Diagram:
    """Split two or more components at a random place, and join the halves in series or in parallel."""
    cut = generator.integers(1, len(names))
    join = (series, parallel)[generator.integers(2)]
    halves = names[:cut], names[cut:]
    return join(*(half[0] if len(half) == 1 else _structure(generator, half) for half in halves))


def _span(what: str, given: object) -> tuple[float, float]:
    span = checks.real_array(what, given)
    if span.shape != (2,) or not 0 < span[0] <= span[1] <= 1:
        raise InputError(f"{what} must be a range (low, high) above 0 and up to 1, not {given!r}")
    return span[0], span[1]


@default_config()
def hybrid_system(
    components: int,
    cost: str = "power",
    seed: Seed = 0,
    *,
    reliability: tuple[float, float] | None = None,
    r_max: tuple[float, float] | None = None,
) -> Improvement:
    """Return a random series-parallel system with costs, as in section 4 of Zhao et al. (2023).

    The paper does not say how it draws structures. Here the components are split at a uniform
    point, again and again, and each join is series or parallel with even odds. The structure
    depends on the size and the seed alone. The budget is 0.2 of the present cost for "power" and
    0.5 for the others, or what it costs to raise everything to r_max if that is less.

    Args:
        components: How many there are.
        cost: "power" or "trigonometric", with K = 500·r + 1000 and a or x between 0 and 1. Or
            "exponential", with c_b from 1 to 9, f from 0.1 to 0.9 and r_min = r.
        seed: A whole number, or a JAX key.
        reliability: The range of r: (0.3, 0.9), or (0.5, 0.8) for "exponential".
        r_max: The range of r_max: 1, or (0.9, 0.99) for "exponential".
    """
    count = checks.whole_number("components", components, 2, MOST_COMPONENTS)
    form = checks.choose("cost", cost, FORMS)
    generator = np.random.default_rng(int(random.key(seed)))
    diagram = _structure(generator, [f"c{number + 1}" for number in range(count)])
    if reliability is None:
        reliability = (0.5, 0.8) if form == "exponential" else (0.3, 0.9)
    if r_max is None:
        r_max = (0.9, 0.99) if form == "exponential" else (1, 1)
    r = generator.uniform(*_span("reliability", reliability), count)
    top = generator.uniform(*_span("r_max", r_max), count)
    K = 500 * r + 1000
    exponent = 1 - generator.uniform(size=count)
    price: PowerCost | TrigonometricCost | ExponentialCost
    if form == "power":
        price = PowerCost(K, exponent)
    elif form == "trigonometric":
        price = TrigonometricCost(K, x=exponent)
    else:
        price = ExponentialCost(
            generator.uniform(1, 9, count), generator.uniform(0.1, 0.9, count), r, top
        )
    stated = functools.partial(
        Improvement, diagram, r, price, r_max=top, name=f"hybrid-{count}/{form}"
    )
    problem = stated(fraction=0.2 if form == "power" else 0.5)
    spending = hooks_of(problem).domain.spending(jnp.asarray(top))
    # The last factor keeps the whole improvement affordable, however its sum is rounded.
    everything = float(np.asarray(spending).sum()) * (1 + 1e-9)
    return stated(everything) if everything < problem.budget else problem
