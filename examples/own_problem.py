"""The lightest can that holds a litre: a problem of your own, solved 20 times."""

import jax.numpy as jnp

import jaxrel


def sheet_area(x):
    radius, height = x
    return 2 * jnp.pi * radius * (radius + height)


def missing_volume(x):
    radius, height = x
    return 1000 - jnp.pi * radius**2 * height


can = jaxrel.Problem(sheet_area, lower=[1, 1], upper=[20, 40], constraints=missing_volume)
runs = jaxrel.optimize(can, runs=20)
print(runs.summary())
print("radius and height in cm:", runs.best.x.round(3))
