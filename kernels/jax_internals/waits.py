"""Keep compiled code on a CPU from waiting for the threads that it runs on.

XLA runs the operations of all programs on one pool, with a thread for each core. A LAPACK call on
several matrices, and a large FFT, queue their work on that same pool and block until it is done. So
once every thread is in such a call, nothing is left to do the work. A call that is small, or has one
matrix, works in place, so batches are cut down to that. The workers fill the cores anyway. `host_calls`
deals with Python callbacks, which hold a thread too.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxrel.kernels.jax_internals import jaxprs

# For each operation: how many axes its first operand's matrix has, and a bound on its flops over n³.
_LAPACK = {
    **{"cholesky": (2, 0.4), "lu": (2, 1.2), "triangular_solve": (2, 1.2)},
    **dict.fromkeys(("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"), (2, 25)),
    **dict.fromkeys(("qr", "geqrf", "geqp3", "householder_product", "ormqr"), (2, 25)),
    "tridiagonal_solve": (1, 25),
}
# jaxlib 0.10 spreads a batch of this many flops over threads. A complex flop counts as three.
_SPREAD_FLOPS = 200_000
_Result = TypeVar("_Result")
_Outputs = Array | Sequence[Array]


def _in_pieces(equation: JaxprEqn) -> JaxprEqn:
    """The equation as a loop over small pieces of its batch, which a later ``vmap`` keeps small."""
    avals = list(map(jaxprs.aval_of, equation.invars))
    name = equation.primitive.name
    rank, weight = _LAPACK.get(name) or (len(equation.params["fft_lengths"]), math.inf)
    n = max([1, *(size for aval in avals for size in aval.shape[avals[0].ndim - rank :])])
    piece = max(int(_SPREAD_FLOPS / (weight * n**3 * (3 if avals[0].dtype.kind == "c" else 1))), 1)

    def bind(operands: Sequence[Array]) -> _Outputs:
        return equation.primitive.bind(*operands, **equation.params)

    @custom_vmap
    def in_pieces(*operands: Array) -> _Outputs:
        batch = operands[0].shape[: operands[0].ndim - rank]
        if (count := math.prod(batch)) <= piece:
            return bind(operands)
        # Equal pieces need one copy of the code. The last one repeats some rows.
        iterations = -(-count // piece)
        places = np.resize(np.arange(count), (iterations, -(-count // iterations)))
        rows = [array.reshape(count, *array.shape[len(batch) :]) for array in operands]
        even = places.size == count
        pieces = [r.reshape(*places.shape, *r.shape[1:]) if even else r[places] for r in rows]

        def join_pieces(output: Array) -> Array:
            core = output.shape[2:]
            return output.reshape(places.size, *core)[:count].reshape(*batch, *core)

        return jax.tree.map(join_pieces, jax.lax.map(bind, pieces))

    @in_pieces.def_vmap
    def _(size: int, batched: list[bool], *operands: Array) -> tuple[_Outputs, object]:
        whole = [
            a if b else jax.lax.broadcast(a, (size,))
            for a, b in zip(operands, batched, strict=True)
        ]
        outputs = in_pieces(*whole)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return jaxprs.reimplement(equation, in_pieces)


def for_the_cpu(jaxpr: ClosedJaxpr) -> tuple[ClosedJaxpr, dict[str, bool]]:
    """The jaxpr, or a copy of it if it could wait, and the compiler's options that it needs."""
    has_fft = any(equation.primitive.name == "fft" for equation in jaxprs.equations(jaxpr))
    options = {"xla_cpu_multi_thread_eigen": False} if has_fft else {}
    return jaxprs.rewrite(jaxpr, _LAPACK, _in_pieces), options


def without_waits(function: Callable[..., _Result], on_cpu: bool) -> Callable[..., _Result]:
    """``function`` for a program that the caller compiles, and may batch further.

    No option can be set there, so FFTs go one at a time. A large one over several axes still spreads.
    """

    def rewritten(*arguments: object) -> _Result:
        closed, output = jax.make_jaxpr(function, return_shape=True)(*arguments)
        safe = jaxprs.rewrite(closed, {*_LAPACK, "fft"}, _in_pieces)
        outputs = jaxprs.as_function(safe)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(output), outputs)

    return rewritten if on_cpu else function
