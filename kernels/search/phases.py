"""An algorithm's step as *phases*, each a program from one evaluation to the next.

On an accelerator the host calls phases and the problems' program alternately, without waiting for
either. A call costs time for each array, so the small ones travel packed. A plan's task here has a
`Placeholder` for its functions.
"""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels.evaluation import Request
from jaxrel.kernels.jax_internals.cutting import CutFunction, Signature, Values, cut_of
from jaxrel.kernels.jax_internals.jaxprs import Variable, aval_of
from jaxrel.kernels.search import loop
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.evaluators import cut_step
from jaxrel.kernels.search.stages import SEARCH

_LARGEST_PACKED = 1024


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Padding:
    """Gives all requests of a batch one length, so that the problems' program is compiled once.

    A request has ``shares`` of equal length, one for each problem, and each is padded to ``rows``.
    """

    rows: int
    shares: int

    def _pad(self, array: Array) -> Array:
        parts = array.reshape(self.shares, -1, *array.shape[1:])
        extra = [(0, 0), (0, self.rows - parts.shape[1]), *[(0, 0)] * (array.ndim - 1)]
        # A point is a better filler than zeros, for a function that loops until it converges.
        return jnp.pad(parts, extra, "edge").reshape(-1, *array.shape[1:])

    def ask(self, cut: CutFunction, index: int, values: Values) -> Request:
        points, *keys = map(self._pad, cut.ask(index, values))
        return Request(points, None, keys[0] if keys else None)

    def tell(self, cut: CutFunction, index: int, values: Values, reply: Array) -> None:
        size, length = cut.sites[index].reply.shape
        shares = reply.reshape(size, self.shares, -1)[..., : length // self.shares]
        cut.tell(index, values, shares.reshape(size, -1))


def request_lengths(plan: Plan, state: loop.LoopState) -> list[Array]:
    """An empty array as long as each request of a step. There is none if it cannot be cut."""
    return [jnp.zeros((site.reply.shape[1], 0)) for site in cut_step(plan, state).sites]


def first_request(padding: Padding, plan: Plan, *group: Array) -> Request:
    """What `loop.populate` asks."""
    cut = cut_of(Signature.of(loop.populate, plan, *group))
    return padding.ask(cut, 0, cut.given(plan, *group))


def populate(padding: Padding, reply: Array, plan: Plan, *group: Array) -> loop.LoopState:
    """`loop.populate`, given the reply to its request."""
    cut = cut_of(Signature.of(loop.populate, plan, *group))
    values = cut.given(plan, *group)
    cut.ask(0, values)
    padding.tell(cut, 0, values, reply)
    return cut.finish(values)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Carry:
    """A group that waits for the reply to ``request``. It still holds its state before this step.

    ``going`` says whether that state had more to do.
    """

    packs: list[Array]
    arrays: list[Array]
    request: Request
    going: Array
    signature: Signature = dataclasses.field(metadata={"static": True})
    padding: Padding = dataclasses.field(metadata={"static": True})


class _Packing:
    """Where each variable travels: in the pack of its type, or as an array of its own."""

    def __init__(self, signature: Signature) -> None:
        self.cut = cut_of(signature)
        self.structure = signature.structure.children()[1]
        self.state = self.cut.arguments[-self.structure.num_leaves :]
        kept = {*self.state, *self.cut.carried}
        self.large: list[Variable] = []
        self.small: dict[np.dtype, list[Variable]] = {}
        # In this order, those that a phase leaves alone lie together and are copied as one.
        for variable in dict.fromkeys([*self.cut.arguments, *self.cut.carried]):
            kind = aval_of(variable).dtype
            if (
                variable in kept
                and aval_of(variable).size <= _LARGEST_PACKED
                and isinstance(kind, np.dtype)
            ):
                self.small.setdefault(kind, []).append(variable)
            elif variable in kept:
                self.large.append(variable)

    def pack(self, values: Values) -> tuple[list[Array], list[Array]]:
        def value(variable: Variable) -> Array:
            aval = aval_of(variable)
            return values[variable] if variable in values else jnp.zeros(aval.shape, aval.dtype)

        packs = [jnp.concatenate([value(v).ravel() for v in kind]) for kind in self.small.values()]
        return packs, list(map(value, self.large))

    def unpack(self, carry: Carry) -> Values:
        values = dict(zip(self.large, carry.arrays, strict=True))
        for pack, variables in zip(carry.packs, self.small.values(), strict=True):
            ends = itertools.accumulate(aval_of(variable).size for variable in variables)
            for variable, end in zip(variables, ends, strict=True):
                piece = lax.slice(pack, [end - aval_of(variable).size], [end])
                values[variable] = lax.reshape(piece, aval_of(variable).shape)
        return values


def enter(padding: Padding, plan: Plan, state: loop.LoopState) -> Carry:
    """Begin a step, as far as its first evaluation."""
    signature = Signature.of(loop.step, plan, state)
    packing = _Packing(signature)
    values = packing.cut.given(plan, state)
    request = padding.ask(packing.cut, 0, values)
    going = loop.has_more(plan.stage, state, 0)
    return Carry(*packing.pack(values), request, going, signature, padding)


@dataclasses.dataclass(frozen=True)
class Phase:
    """Take the reply to evaluation number ``index``, and go on to the next, in this step or the next."""

    index: int

    def __call__(self, carry: Carry, reply: Array) -> Carry:
        packing, going = _Packing(carry.signature), carry.going
        cut, values = packing.cut, packing.unpack(carry)
        carry.padding.tell(cut, self.index, values, reply)
        following = (self.index + 1) % len(cut.sites)
        if following == 0:  # the step is over
            state = cut.finish(values)
            values.update(zip(packing.state, jax.tree.leaves(state), strict=True))
            going = loop.has_more(SEARCH, state, 0)
        request = carry.padding.ask(cut, following, values)
        packs, arrays = packing.pack(values)
        return dataclasses.replace(carry, packs=packs, arrays=arrays, request=request, going=going)


def leave(plan: Plan, carry: Carry) -> tuple[loop.LoopState, Array]:
    """The state before the step that is under way, and how much of each run is over."""
    packing = _Packing(carry.signature)
    values = packing.unpack(carry)
    state = jax.tree.unflatten(packing.structure, [values[variable] for variable in packing.state])
    return state, loop.shares_done(plan, state)
