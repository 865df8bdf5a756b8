"""The settings of JAX under which jaxrel traces, whatever the caller's own are."""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_internals.executables import backend_has_started

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
# JAX keys its caches of traces on this value too, so a new number makes them miss.
_trace_number = jax.make_user_context(None)
_trace_numbers = itertools.count()
_forked = False


@contextlib.contextmanager
def default_config() -> Iterator[None]:
    """JAX's defaults, in 64 bits. They hold for one thread, so each worker sets them too.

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
        _trace_number(None),
    ):
        yield


def entry_point(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a public function run under `default_config`.

    It refuses to run if 64-bit mode is off, because the caller's constants have then been rounded.
    """

    @functools.wraps(function)
    def with_default_config(*arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        refuse_forked()
        if not jax.config.read("jax_enable_x64"):
            raise InputError(
                "jaxrel needs JAX's 64-bit mode, which has been turned off. Leave it on, and pass "
                "dtype='float32' for single precision"
            )
        with default_config():
            return function(*arguments, **named)

    return with_default_config


def fresh_trace() -> contextlib.AbstractContextManager[None]:
    """A context in which JAX reuses no earlier trace.

    JAX caches a trace by the identity of its function, so it would miss a change in what that reads.
    """
    return _trace_number(next(_trace_numbers))


def refuse_forked() -> None:
    if _forked:
        raise InputError(
            "this process was forked from one that had used JAX, whose threads do not survive a fork. "
            'Start processes with the method "spawn": multiprocessing.get_context("spawn"). '
            "jaxrel uses all cores by itself, so you may need no other process"
        )


def _after_fork() -> None:
    global _forked
    _forked = backend_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
