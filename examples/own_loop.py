"""A loop of your own around an algorithm's steps, and the same run batched over three loads."""

import jax
import jax.numpy as jnp

import jaxrel


def two_bars(load):
    """The lightest two bars that share a load. The second weighs twice as much."""
    return jaxrel.Problem(
        lambda x: x[0] ** 2 + 2 * x[1] ** 2, [0, 0], [10, 10], lambda x: load - x.sum()
    )


# Stop by a rule of your own: here, once the population has drawn together.
solver = jaxrel.solver(two_bars(3.0), "de", population=20, iterations=1000)
state = solver.init(0)
while not solver.done(state) and solver.positions(state).std(axis=0).max() > 1e-4:
    state = solver.step(state)
stopped = solver.result(state)
print(f"{stopped.value:.6f} after {stopped.iterations} iterations")


def solve(load, key):
    return jaxrel.solver(two_bars(load), "hssatlbo", iterations=300).run(key)


loads, keys = jnp.array([1.5, 3.0, 6.0]), jax.random.split(jax.random.key(0), 3)
best = jax.jit(jax.vmap(solve))(loads, keys)
print(best.value.round(4), best.label)
