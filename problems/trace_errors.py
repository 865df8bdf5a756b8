"""Turn an error from tracing a user's function into a message that says what to change."""

import contextlib
import dis
import re
import threading
import traceback
from collections.abc import Iterator
from types import FrameType

import jax

from jaxrel.kernels.checks import InputError

_INDEX_CHECK = "jax_check_static_indices"
_config_lock = threading.RLock()
_UNTRACEABLE = (
    jax.errors.JAXTypeError,
    jax.errors.JAXIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
# What went wrong in an algorithm's step, by a pattern of JAX's error. The first that matches holds.
_SLIPS = {
    "^TracerBoolConversionError": (
        "A Python if, while, and, or, min or max needs the value of a traced number. Write "
        "jnp.where(condition, a, b), & and |, or jnp.minimum and jnp.maximum"
    ),
    "^NonConcreteBooleanIndexError": (
        "A boolean mask would give an array of unknown size. Keep every row: write "
        "jnp.where(mask, a, b), or x.mean(where=mask)"
    ),
    "^TracerArrayConversionError": (
        "NumPy was given a traced array. Write it with jax.numpy, and turn a NumPy array that "
        "is indexed into jnp.asarray(table)"
    ),
    "Shapes must be|[Ss]lice (indices|entries) must|must be statically specified|argument .* of jnp.arange": (
        "The size of an array cannot depend on a traced number. Keep every row and mask the unused "
        "ones, as jaxrel.algorithms.Population does, or declare the size with option()"
    ),
    "^(ConcretizationType|TracerIntegerConversion)Error": (
        "int, float, range, math and a list's index need a plain number, and have a traced one. Write "
        "x.astype(int), use jax.numpy, or declare a fixed size with option()"
    ),
    "immutable": "JAX's arrays cannot be changed in place. Write x = x.at[index].set(value)",
}


@contextlib.contextmanager
def explain_errors(role: str, dim: int) -> Iterator[None]:
    """Report any error as an `InputError` about the function with this ``role``."""
    try:
        with _check_indices():
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(_explain(role, error, dim)) from error


@contextlib.contextmanager
def _check_indices() -> Iterator[None]:
    """Make ``x[5]`` of three numbers an error. JAX would quietly read the last one."""
    with _config_lock:
        before = jax.config.values[_INDEX_CHECK]
        jax.config.update(_INDEX_CHECK, True)
        try:
            yield
        finally:
            jax.config.update(_INDEX_CHECK, before)


def _package_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


def _is_from_pandas(error: Exception) -> bool:
    packages = {_package_of(frame) for frame, _ in traceback.walk_tb(error.__traceback__)}
    return "pandas" in packages or bool(re.search(r"\b(Series|DataFrame)\b", str(error)))


def _is_at_subscript(error: Exception) -> bool:
    """Whether the last thing that the user's own code did was ``table[index]``."""
    step = error.__traceback__
    own = None
    while step is not None:
        if _package_of(step.tb_frame) not in ("jax", "numpy", "pandas"):
            own = step
        step = step.tb_next
    if own is None:
        return False
    done = [i for i in dis.get_instructions(own.tb_frame.f_code) if i.offset <= own.tb_lasti]
    return bool(done) and (done[-1].opname == "BINARY_SUBSCR" or done[-1].argrepr == "[]")


@contextlib.contextmanager
def explain_step_errors(algorithm: str) -> Iterator[None]:
    """Report the usual slips in a user's algorithm as an `InputError`. Other errors stay as they are."""
    try:
        yield
    except (TypeError, IndexError) as error:
        text = f"{type(error).__name__}: {error}"
        slip = next((slip for pattern, slip in _SLIPS.items() if re.search(pattern, text)), None)
        if slip is None:
            raise
        raise InputError(f"JAX cannot trace {algorithm}{_own_line(error)}. {slip}") from error


def _own_line(error: Exception) -> str:
    """Where the user's own code last was, or "" if it is not in the traceback."""
    steps = zip(
        traceback.walk_tb(error.__traceback__),
        traceback.extract_tb(error.__traceback__),
        strict=True,
    )
    libraries = ("jax", "jaxrel", "numpy", "scipy", "contextlib")
    own = [line for (frame, _), line in steps if _package_of(frame) not in libraries]
    if not own:
        return ""
    return f", at line {own[-1].lineno} in {own[-1].name}" + (
        f": {own[-1].line}" if own[-1].line else ""
    )


def _explain(role: str, error: Exception, dim: int) -> str:
    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    remedy = "write it with jax.numpy (jnp.where for an if), or wrap it: jaxrel.black_box(function)"
    if type(error) is IndexError and "out of bounds" in cause:
        return f"the {role} reads past the end of an array, given {dim} variables ({cause})"
    cause = cause.rstrip(".")
    if role == "limit state" and re.search(
        r"0-dimensional|0-d array|unsized object|ndim=0", str(error)
    ):
        return (
            f"the limit state takes a variable for an array ({cause}). Each is one number, "
            "and an array of parameters is a sweep of cases. For many under one name, use jaxrel.Vector"
        )
    traced_index = isinstance(error, TypeError) or "Tracer" in cause
    bad_subscript = traced_index and "subscriptable" not in cause and _is_at_subscript(error)
    if bad_subscript or "`int` function" in str(error):
        return (
            f"the {role} needs a plain integer, as for an index, and has a traced number ({cause}). "
            "All variables are reals: write jnp.asarray(table)[x[0].astype(int)], or let the "
            "variable take the table's values with choices={0: table}"
        )
    if _is_from_pandas(error):
        return (
            f"the {role} computes with a pandas object, which JAX cannot ({cause}). "
            "Convert it first: column.to_numpy()"
        )
    if isinstance(error, _UNTRACEABLE):
        return f"JAX cannot trace the {role} ({cause}). Either {remedy}"
    given = "" if role == "limit state" else f" on a point of shape ({dim},)"
    return f"the {role} failed{given} with {cause}. If it works with NumPy, {remedy}"
