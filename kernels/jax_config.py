"""The settings of JAX under which jaxrel traces, whatever the caller's own are."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from jaxrel.kernels.checks import InputError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_edition = jax.make_user_context(None)


@contextlib.contextmanager
def ordinary() -> Iterator[None]:
    """JAX's defaults, in 64 bits. They hold for one thread, so each lane sets them too.

    The kernels broadcast, mix number types, and mark what is missing with NaN and infinity.
    """
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        _edition(None),
    ):
        yield


def entry_point(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run under `ordinary`. Refuse if 64-bit mode is off, as the caller's constants are rounded."""

    @functools.wraps(function)
    def entered(*arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        if not jax.config.read("jax_enable_x64"):
            raise InputError(
                "jaxrel needs JAX's 64-bit mode, which has been turned off. Leave it on, and pass "
                "dtype='float32' for single precision"
            )
        with ordinary():
            return function(*arguments, **named)

    return entered


def edition(name: Hashable) -> Any:
    """A context in which JAX reuses only the traces that it made under the same ``name``.

    JAX knows the function of a ``jit`` or a loop by its identity, and not by what it reads.
    """
    return _edition(name)
