"""Generalised differential evolution."""

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels import vecmath
from jaxrel.kernels.algorithms.de import rand_1
from jaxrel.kernels.algorithms.dominance import crowded_survivors
from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.algorithms.parts import binomial_crossover
from jaxrel.kernels.search.contract import ParetoAlgorithm, parameter
from jaxrel.kernels.search.members import Members, joined
from jaxrel.kernels.search.search import Search


class GDE3(ParetoAlgorithm):
    """GDE3, differential evolution for several objectives (Kukkonen and Lampinen 2005).

    Each member makes a trial by DE/rand/1/bin. If one of the two beats the other, only it stays, and
    otherwise both do. The survival of `NSGA2` then leaves N. A step costs N evaluations.

    Departures: these are pymoo's. F is drawn for each trial, and a coordinate that leaves the box is
    drawn again between the bound and the base vector. A coordinate is forced into a trial only if none
    was chosen. Crowding is computed once. Bias: none toward the origin or the diagonal.

    Attributes:
        least_scale: F is uniform between this and ``most_scale``.
        most_scale: The other end of that range.
        crossover: CR.
    """

    name = "gde3"
    min_population = 4

    least_scale: float = parameter(0.0, 0, 2)
    most_scale: float = parameter(1.0, 0, 2)
    crossover: float = parameter(0.5, 0, 1)

    def step(self, key: Array, state: Members, search: Search) -> tuple[Members, Search]:
        draw = Draws(key, state.x)
        base, difference = rand_1((draw.key(), draw.key(), draw.key()), state.x)
        scale = self.least_scale + draw.u() * (self.most_scale - self.least_scale)
        mutant = base + scale * difference
        inside = jnp.clip(mutant, search.lower, search.upper)
        mutant = jnp.where(inside == mutant, mutant, inside + draw.v() * (base - inside))
        crossed = draw.v() < self.crossover
        forced = binomial_crossover(draw.key(), state.x, mutant, 0.0)
        unchosen = jnp.where(vecmath.once(crossed.any(axis=1, keepdims=True)), state.x, forced)
        trial, search = search.evaluate(jnp.where(crossed, mutant, unchosen))
        pool = joined(trial, state)
        lost = jnp.concatenate([state.beats(trial), trial.beats(state)])
        pool = pool.replace(lost, Members(pool.x, jnp.array(jnp.inf), jnp.array(jnp.inf)))
        return crowded_survivors(pool, len(state.x)), search
