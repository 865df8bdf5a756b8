"""Keep compiled code on a CPU from waiting for the threads that it runs on.

XLA runs the operations of all programs on one pool, with a thread for each core. A LAPACK call on
several matrices, and a large FFT, queue their work on that same pool and block until it is done. So
once every thread is in such a call, nothing is left to do the work. Given one matrix or one
transform, they work in place. The lanes fill the cores anyway. `parts` deals with Python callbacks,
which hold a thread too.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import sequential_vmap
from jax.extend.core import jaxpr_as_fun

from jaxrel._runtime.machine import on_cpu
from jaxrel.kernels import jaxprs

# The last axes of each operation's first operand that make up one matrix.
_RANKS = {
    **dict.fromkeys(("cholesky", "lu", "triangular_solve", "eig", "eigh", "svd", "schur"), 2),
    **dict.fromkeys(("qr", "geqrf", "geqp3", "householder_product", "ormqr"), 2),
    **{"hessenberg": 2, "tridiagonal": 2, "tridiagonal_solve": 1, "fft": None},
}
# A transform over several axes spreads even alone, unless the program is compiled with this.
SERIAL_FFT = {"xla_cpu_multi_thread_eigen": False}


def _in_turn(equation: Any) -> Any:
    """The equation as a loop over its batch, which stays a loop under a later ``vmap``."""
    rank = _RANKS[equation.primitive.name] or len(equation.params["fft_lengths"])
    batch = equation.invars[0].aval.shape[:-rank]
    one = sequential_vmap(functools.partial(equation.primitive.bind, **equation.params))

    @jax.jit
    def in_turn(*operands: Any) -> Any:
        if not batch:
            return one(*operands)
        rows = [array.reshape(math.prod(batch), *array.shape[len(batch) :]) for array in operands]
        return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), jax.vmap(one)(*rows))

    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    (call,) = jax.make_jaxpr(in_turn)(*shapes).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def one_at_a_time(jaxpr: Any) -> Any:
    """The same jaxpr, if it has no such operation, or else a copy that never waits."""
    return jaxprs.rewritten(jaxpr, _RANKS, _in_turn)


def without_waits(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function`` for a program that the caller compiles, and may batch further."""

    def rewritten(*arguments: Any) -> Any:
        closed, output = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = jaxpr_as_fun(one_at_a_time(closed))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(output), outputs)

    return rewritten if on_cpu() else function
