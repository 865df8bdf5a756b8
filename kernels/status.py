"""How work ended: a code inside compiled programs, and a label with a message for people."""

import enum
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrel.kernels.checks import InputError, is_traced


class Status(enum.IntEnum):
    """Each member is declared by its message. The codes count from 0, in that order."""

    message: str

    def __new__(cls, message: str) -> "Status":
        member = int.__new__(cls, len(cls.__members__))
        member._value_, member.message = int(member), message
        return member

    @property
    def label(self) -> str:
        """The status as results spell it, such as "target"."""
        return self.name.lower().replace("_", "-")


def labels(kind: type[Status], codes: Any) -> Any:
    """The label of each code."""
    if is_traced(codes):
        raise InputError("a status's label is text, which cannot be traced: read it outside jit")
    return np.array([member.label for member in kind])[np.asarray(codes)]


def explained(kind: type[Status], status: Any, caveat: str = "") -> str:
    """The message of a label. For an array, that of each label in it, with its count."""
    messages = {member.label: member.message for member in kind}
    if np.ndim(status):
        counts = zip(*np.unique(status, return_counts=True), strict=True)
        text = "\n".join(f"{count} of {np.size(status)}: {messages[s]}" for s, count in counts)
    else:
        text = messages[status]
    return f"{text}\n{caveat}" if caveat else text


def first_that_holds(conditions: Mapping[Any, Any], otherwise: Any, xp: Any = jnp) -> Any:
    """The code of the first status whose condition is true."""
    code = xp.asarray(otherwise, np.int32)
    for status, holds in reversed(list(conditions.items())):
        code = xp.where(holds, np.int32(status), code)
    return code
