"""A value means the same by every route: a JAX function, a formula, a black box, a simulation, AskTell."""

import decimal
import fractions
import random

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxrel
from jaxrel import InputError, LimitState, Normal, Problem, black_box

pytestmark = pytest.mark.usefixtures("quick_compile")
OPTIONS = {"population": 8, "evaluations": 80}
VARIABLES = {"R": Normal(10, 1), "S": Normal(7, 1)}
FIRST, SECOND = black_box(lambda R, S: R < S), black_box(lambda R, S: R < S)


def told(objective, constraints):
    search = jaxrel.AskTell([-4, -4], 4, "de", **OPTIONS)
    while not search.done:
        points = search.ask()
        search.tell([objective(x) for x in points], [constraints(x) for x in points])
    return search.best


def solved(objective, constraints):
    return jaxrel.optimize(Problem(objective, [-4, -4], 4, constraints), "de", **OPTIONS).best


def simulated(objective, constraints):
    model = jaxrel.simulation(lambda x: (objective(x), constraints(x)), constraints=2)
    return solved(model.objective, model.constraints)


def nested(objective, constraints):
    box = black_box(constraints, size=2)
    return solved(black_box(objective), lambda x: [box(x)[0], box(x)[1:]])


ROUTES = {
    "jax": solved,
    "black box": lambda f, g: solved(black_box(f), black_box(g)),
    "nested black box": nested,
    "simulation": simulated,
    "ask and tell": told,
}
REFUSED = {
    "bool": lambda x: [x[0] >= 2, x[1] >= 2],
    "not a bool": lambda x: [x[0] - 2, x[1] >= 2],
    "complex": lambda x: [x[0], x[1] + 1j],
    "None": lambda x: [x[0], None],
    "'0.5'": lambda x: [x[0], "0.5"],
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_refuses_the_same_constraints(route):
    for words, constraints in REFUSED.items():
        with pytest.raises((InputError, jaxrel.BlackBoxError), match=words):
            ROUTES[route](lambda x: x @ x, constraints)


def test_every_route_finds_the_same_point():
    for seed in range(3):
        a, b, hole = np.random.default_rng(seed).uniform(-2, 2, 3)

        def objective(x, a=a, b=b, hole=hole, whole=seed == 0):
            distance = abs(x[0] - a) + abs(x[1] - b)
            return distance > 2 if whole else jnp.where(x[0] > hole + 2, jnp.nan, distance)

        def constraints(x, a=a, b=b):
            return [x[0] - a + 0.5, (x[1] > b) * 3]

        first, *others = (route(objective, constraints) for route in ROUTES.values())
        assert first.value == objective(first.x) and first.feasible
        for other in others:
            assert (*other.x, other.value) == (*first.x, first.value)


def test_numbers_of_other_types_keep_their_values():
    def constraints(x):
        return pd.Series([fractions.Fraction(x[0]), decimal.Decimal(x[1])], dtype=object)

    best = solved(black_box(lambda x: np.ma.log(x[0] + 2)), black_box(constraints))
    assert (best.x <= 0).all() and best.value == np.log(best.x[0] + 2)


@pytest.mark.parametrize(
    "g",
    [
        black_box(lambda R, S: R < S),
        black_box(lambda R, S: R < S, vectorized=True),
        black_box(lambda R, S: R - S if R > S else False),
        black_box(lambda R, S: {"a": R - S, "b": [R < 0]}),
        lambda R, S: jnp.minimum(FIRST(R, S), R),
        lambda R, S: {"a": SECOND(R, S), "b": R},
        lambda R, S: [R < S],
    ],
)
def test_a_limit_state_is_never_a_bool(g):
    with pytest.raises((InputError, jaxrel.BlackBoxError), match="not a bool"):
        jaxrel.failure_probability(LimitState(g, VARIABLES), "monte-carlo", max_calls=2000)


def test_a_black_box_may_give_a_condition_to_the_function_around_it():
    fails = black_box(lambda R, S: R < S)
    results = [
        jaxrel.failure_probability(LimitState(g, VARIABLES), "monte-carlo", max_calls=2000)
        for g in (lambda R, S: 0.5 - fails(R, S), black_box(lambda R, S: R - S))
    ]
    assert results[0].pf == results[1].pf == pytest.approx(0.016947, abs=0.008)


GENERATOR = np.random.default_rng(0)


def noise():
    return GENERATOR.normal()


@pytest.mark.parametrize(
    "draw",
    [
        noise,
        random.random,
        lambda: np.random.normal(),  # noqa: NPY002
        lambda: np.random.default_rng().normal(),
    ],
)
def test_draws_outside_jax_are_not_frozen(draw):
    with pytest.raises(InputError, match="noisy=True"):
        solved(lambda x: x @ x + draw(), None)
    with pytest.raises(InputError, match="one of the variables"):
        jaxrel.form(LimitState(lambda R, S: R - S + draw(), VARIABLES))


def test_data_from_a_seeded_generator_are_constants():
    centre = np.random.default_rng(3).normal(size=2)
    best = solved(lambda x: abs(x - np.random.default_rng(3).normal(size=2)).sum(), None)
    assert best.value == abs(best.x - centre).sum()
