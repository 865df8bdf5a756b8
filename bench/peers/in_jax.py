"""DE as one would first write it in JAX, and evosax, both under jit, scan and vmap."""

import jax
import jax.numpy as jnp
from evosax.algorithms import PSO, DifferentialEvolution


def plain_de(measure, lower, upper, population, iterations, key):
    shape, own = (population, len(lower)), jnp.arange(population)

    def step(state, key):
        x, value = state
        index_key, cross_key, forced_key = jax.random.split(key, 3)
        others = (own + jax.random.randint(index_key, (3, population), 1, population)) % population
        mutant = x[others[0]] + 0.5 * (x[others[1]] - x[others[2]])
        forced = jnp.arange(shape[1]) == jax.random.randint(forced_key, (shape[0], 1), 0, shape[1])
        crossed = (jax.random.uniform(cross_key, shape) < 0.9) | forced
        trial = jnp.clip(jnp.where(crossed, mutant, x), lower, upper)
        tried = measure(trial)
        return (jnp.where((tried <= value)[:, None], trial, x), jnp.minimum(tried, value)), None

    keys = jax.random.split(key, iterations + 1)
    x = jax.random.uniform(keys[0], shape, minval=lower, maxval=upper)
    return jax.lax.scan(step, (x, measure(x)), keys[1:])[0][1].min()


def evosax(name, measure, lower, upper, population, iterations, key):
    method = {"de": DifferentialEvolution, "pso": PSO}[name](population, jnp.zeros(len(lower)))
    settings = method.default_params
    if name == "de":
        settings = settings.replace(elitism=False, differential_weight=0.5)

    def step(state, key):
        x, state = method.ask(key, state, settings)
        x = jnp.clip(x, lower, upper)
        return method.tell(key, x, measure(x), state, settings)[0], None

    keys = jax.random.split(key, iterations + 2)
    x = jax.random.uniform(keys[0], (population, len(lower)), minval=lower, maxval=upper)
    state = method.init(keys[1], x, measure(x), settings)
    return jax.lax.scan(step, state, keys[2:])[0].best_fitness


def batched(run, runs, width):
    """Compile ``run(key)`` for groups of ``width`` runs. Narrow groups suit a CPU's cache."""
    keys = jax.random.split(jax.random.key(0), runs)
    program = jax.jit(lambda keys: jax.lax.map(run, keys, batch_size=width))
    return lambda: program(keys).block_until_ready()
