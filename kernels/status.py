"""How work ended: a code inside compiled programs, and a label with a message for people."""

import enum
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np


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
    return np.array([member.label for member in kind])[np.asarray(codes)]


def message(kind: type[Status], label: str) -> str:
    return next(member.message for member in kind if member.label == label)


def first_that_holds(conditions: Mapping[Any, Any], otherwise: Any, xp: Any = jnp) -> Any:
    """The code of the first status whose condition is true."""
    code = xp.asarray(otherwise, np.int32)
    for status, holds in reversed(list(conditions.items())):
        code = xp.where(holds, np.int32(status), code)
    return code
