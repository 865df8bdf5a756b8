"""The errors of black boxes."""

from typing import Any

import numpy as np

from jaxrel.kernels.checks import InputError
from jaxrel.problems.box_arguments import PointUnpacker
from jaxrel.problems.box_calls import Caller

READS_TRACED = (
    "reads a number of a sweep or of a JAX transform from outside. Pass it in instead, as in "
    "lambda x: box(jnp.append(x, load))"
)


class BlackBoxError(RuntimeError):
    """A black box raised an exception, which is this one's ``__cause__``.

    Attributes:
        point: The argument that it was called with.
        runs: The work so far, whose ``resume()`` goes on. In `optimize` it is the `Runs`. In `form`,
            `sorm` and `failure_probability` it also tells how many ``calls`` it holds.
    """

    runs: Any = None

    def __init__(self, message: str, point: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.point = point


class NamedAnswer(InputError):
    """A black box returned a dict, which tracing had not expected, so its caller must be traced again.

    ``calls`` is the number of calls that were spent before this was found.
    """

    calls = 0


def locate_error(
    name: str, caller: Caller, error: Exception, argument: np.ndarray
) -> BlackBoxError:
    """The error to raise, which names the point. In a batch, bisection finds the row that fails."""
    while caller.vectorized and len(argument) > 1:
        for half in np.array_split(argument, 2):
            try:
                caller.call(half)
            except Exception as again:
                argument, error = half, again
                break
        else:
            message = f"{name} raised {error!r} on a batch of {len(argument)} points"
            return BlackBoxError(message, argument)
    point = argument[0] if caller.vectorized else argument
    shown: object = point.tolist()
    if isinstance(form := caller.function, PointUnpacker) and len(form.names) == len(form.shapes):
        shown = dict(zip(form.names, form.parts(point), strict=True))
    remedy = ""
    if isinstance(error, IndexError | TypeError) and "indices" in str(error):
        remedy = ". To index with an integer variable, convert it: int(x[0])"
    return BlackBoxError(f"{name} raised {error!r} at the point {shown}{remedy}", point)
