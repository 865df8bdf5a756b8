"""Refuse a traced function that draws random numbers outside JAX.

JAX calls a function once, and compiles what it saw. So such draws would be the same for every point, every
iteration and every run.
"""

import gc
import random
import sys
import types
from collections.abc import Callable, Hashable
from typing import TypeVar

from jaxrel.kernels.checks import InputError

_Trace = TypeVar("_Trace")
# A draw that only decides an `if` may give the same trace several times over.
_MOST_TRACES = 20
_MOST_OBJECTS = 2000
_MAKE_GENERATORS = {"default_rng", "RandomState", "Random", "SystemRandom", "urandom", "secrets"}
_LIBRARIES = {"builtins", "jax", "jaxlib", "numpy", "scipy", "pandas", "typing"}


def _names_in(code: types.CodeType) -> set[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*map(_names_in, inner))


def _is_generator(thing: object) -> bool:
    numpy_random = sys.modules.get("numpy.random")  # NumPy imports it on first use
    kinds = (numpy_random.Generator, numpy_random.RandomState) if numpy_random else ()
    return isinstance(thing, (random.Random, *kinds)) and not isinstance(thing, random.SystemRandom)


def _referents(thing: object) -> list[object]:
    """What a function, a class or an object may read. A library's own are left out."""
    if isinstance(thing, types.ModuleType):
        return []
    if not isinstance(thing, types.FunctionType | type):
        return gc.get_referents(thing)[:100]
    if str(thing.__module__).partition(".")[0] in (*_LIBRARIES, "jaxrel"):
        return [getattr(thing, "__closure__", None)]
    if isinstance(thing, type):
        return [*vars(thing).values(), *thing.__bases__]
    read = [thing.__globals__.get(name) for name in _names_in(thing.__code__)]
    return [*read, thing.__closure__, thing.__defaults__]


def _reachable(root: object) -> list[object]:
    found, seen = [root], {id(root)}
    for thing in found:
        if len(found) >= _MOST_OBJECTS:
            break
        for other in _referents(thing):
            if id(other) not in seen:
                seen.add(id(other))
                found.append(other)
    return found


def _states(generators: list[object]) -> list[object]:
    """The states of Python's and NumPy's global generators, and of the given ones."""

    def state(generator: object) -> object:
        if hasattr(generator, "getstate"):
            return generator.getstate()
        if hasattr(generator, "get_state"):
            fields = generator.get_state(legacy=False)
            return str(fields), bytes(fields["state"].get("key", b""))
        return hasattr(generator, "bit_generator") and str(generator.bit_generator.state)

    return list(map(state, [random, sys.modules.get("numpy.random"), *generators]))


def traced_without_draws(
    function: object,
    trace: Callable[[], _Trace],
    identity: Callable[[_Trace], Hashable],
    complaint: str,
) -> _Trace:
    """``trace()`` of ``function``, which is repeated if the function may have drawn numbers.

    Only two traces that differ are proof, since another thread may be the one that draws.
    """
    reachable = _reachable(function)
    generators = list(filter(_is_generator, reachable))
    codes = (thing.__code__ for thing in reachable if isinstance(thing, types.FunctionType))
    makes_one = any(_MAKE_GENERATORS & _names_in(code) for code in codes)
    before = _states(generators)
    first = trace()
    for count in range(1, _MOST_TRACES):
        after = _states(generators)
        if after == before and not (makes_one and count <= 3):
            break
        before = after
        if identity(trace()) != identity(first):
            raise InputError(complaint)
    return first
