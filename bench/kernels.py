"""Each hand-made kernel beside the library function that it replaces, on one core."""

import functools

import jax
import jax.numpy as jnp
import timing

from jaxrel.kernels import random, vecmath
from jaxrel.kernels.search.members import count_up_to, ranks_of

SIZE, TURNS = 16_384, 200


def repeated(function):
    """Feed each result to the next turn, so that none can be skipped or hoisted."""

    @jax.jit
    def loop(x):
        return jax.lax.fori_loop(0, TURNS, lambda turn, x: 0.5 + 0.25 * function(turn, x), x)

    x = jnp.linspace(0.1, 0.9, SIZE)
    return timing.timed(lambda: (loop(x).block_until_ready().size * TURNS, ""))


def drawn(module, name, turn, x):
    return x * getattr(module, name)(module.fold_in(module.key(jnp.uint64(0)), turn), x.shape)


def ranked(rank, turn, x):
    return (jax.vmap(rank)((99 * x % 1).reshape(-1, 32)).astype(float) / 32).ravel()


def searched(search, turn, x):
    rising = jnp.arange(0, 1024, 2, dtype=jnp.int32) + turn.astype(jnp.int32)
    return search(rising, (1024 * x).astype(jnp.int32)).astype(float) / 512


def pairs():
    for name in ("uniform", "normal"):
        yield name, *(functools.partial(drawn, module, name) for module in (random, jax.random))
    yield "sinpi", lambda _, x: vecmath.sinpi(x), lambda _, x: jnp.sin(jnp.pi * x)
    yield "cospi", lambda _, x: vecmath.cospi(x), lambda _, x: jnp.cos(jnp.pi * x)
    yield "sinpi²", lambda _, x: vecmath.sinpi_squared(x), lambda _, x: jnp.sin(jnp.pi * x) ** 2
    yield "exp", lambda _, x: vecmath.exp(-x), lambda _, x: jnp.exp(-x)
    yield "expm1", lambda _, x: -vecmath.expm1(-x), lambda _, x: -jnp.expm1(-x)
    yield "log", lambda _, x: vecmath.log(1 + x), lambda _, x: jnp.log(1 + x)
    sorts = (ranks_of, lambda row: jnp.argsort(jnp.argsort(row)))
    yield "ranks among 32", *(functools.partial(ranked, rank) for rank in sorts)
    searches = (count_up_to, functools.partial(jnp.searchsorted, side="right"))
    yield "search among 512", *(functools.partial(searched, search) for search in searches)


if __name__ == "__main__":
    timing.use_one_core()
    for name, ours, theirs in pairs():
        timing.race(name, "number", {"jaxrel": repeated(ours), "JAX": repeated(theirs)})
