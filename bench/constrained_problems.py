"""The catalogue's CEC2006, and problems of Hock and Schittkowski, with their best known values.

The latter are from "Test examples for nonlinear programming codes" (1981). Where those have no
bounds, the box is ours.
"""

import jax.numpy as jnp
from jax.numpy import exp, log, sin

import jaxrel
from jaxrel.problems.catalog import cec2006

PROBLEMS = {name.partition("/")[2]: jaxrel.problems.get(name) for name in cec2006.BUILDERS}
ROOT_2 = 2**0.5


def stated(lower, upper, best):
    """The function takes the variables, and returns the objective, inequalities and equalities."""

    def add(function):
        name = function.__name__
        PROBLEMS[name] = cec2006.from_parts(lambda x: function(*x), lower, upper, best, name)

    return add


@stated([-10] * 2, 10, -(3**0.5))
def hs7(a, b):
    return log(1 + a**2) - b, [], [(1 + a**2) ** 2 + b**2 - 4]


@stated([-10] * 3, 10, 0.04)
def hs27(a, b, c):
    return 0.01 * (a - 1) ** 2 + (b - a**2) ** 2, [], [a + c**2 + 1]


@stated([-10] * 4, 10, -1)
def hs39(a, b, c, d):
    return -a, [], [b - a**3 - c**2, a**2 - b - d**2]


@stated([-10] * 4, 10, -0.25)
def hs40(a, b, c, d):
    return -a * b * c * d, [], [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]


@stated([-10] * 5, 10, 0)
def hs46(a, b, c, d, e):
    cost = (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
    return cost, [], [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]


@stated([-10] * 7, 10, -3.456)
def hs56(a, b, c, d, e, f, g):
    sides = [a - 4.2 * sin(d) ** 2, b - 4.2 * sin(e) ** 2, c - 4.2 * sin(f) ** 2]
    return -a * b * c, [], [*sides, a + 2 * b + 2 * c - 7.2 * sin(g) ** 2]


@stated([-10] * 3, 10, -143.6461422)
def hs61(a, b, c):
    cost = 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c
    return cost, [], [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11]


@stated([1] * 4, 5, 17.0140173)
def hs71(a, b, c, d):
    return a * d * (a + b + c) + c, [25 - a * b * c * d], [a**2 + b**2 + c**2 + d**2 - 40]


@stated([-10] * 5, 10, 0.24150513)
def hs77(a, b, c, d, e):
    cost = (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
    return cost, [], [a**2 * d + sin(d - e) - 2 * ROOT_2, b + c**4 * d**2 - 8 - ROOT_2]


@stated([-10] * 5, 10, -2.91970041)
def hs78(a, b, c, d, e):
    return a * b * c * d * e, [], cec2006.sphere_and_two_surfaces(jnp.stack([a, b, c, d, e]))


@stated([-10] * 5, 10, 0.0787768209)
def hs79(a, b, c, d, e):
    cost = (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4
    return cost, [], [a + b**2 + c**3 - 2 - 3 * ROOT_2, b - c**2 + d + 2 - 2 * ROOT_2, a * e - 2]


@stated([-100] * 10, 100, -47.76109026)
def hs111(*x):
    g14, amounts = PROBLEMS["g14"], exp(jnp.stack(x))
    return g14.objective(amounts), [], list(g14.equalities(amounts))
