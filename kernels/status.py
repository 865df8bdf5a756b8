"""How work ended: a code inside compiled programs, and a label with a message for people."""

import enum
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel.kernels.checks import InputError, is_traced
from jaxrel.kernels.types import ArrayModule, Texts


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


def labels(kind: type[Status], codes: ArrayLike | Sequence[int]) -> Any:
    """The label of each code: a text for one code, and an array of texts for an array."""
    if is_traced(codes):
        raise InputError("a status's label is text, which cannot be traced: read it outside jit")
    return np.array([member.label for member in kind])[np.asarray(codes)]


def explained(kind: type[Status], status: Texts, caveat: str = "") -> str:
    """The message of a label. For an array, that of each label in it, with its count."""
    messages = {member.label: member.message for member in kind}
    if np.ndim(status):
        counts = zip(*np.unique(status, return_counts=True), strict=True)
        text = "\n".join(f"{count} of {np.size(status)}: {messages[s]}" for s, count in counts)
    else:
        text = messages[str(status)]
    return f"{text}\n{caveat}" if caveat else text


_Code = TypeVar("_Code", bound=int)


def first_that_holds(
    conditions: Mapping[_Code, ArrayLike], otherwise: ArrayLike, xp: ArrayModule = jnp
) -> Any:
    """The code of the first status whose condition is true, as an array of ``xp``."""
    code = xp.asarray(otherwise, np.int32)
    for status, holds in reversed(list(conditions.items())):
        code = xp.where(holds, np.int32(status), code)
    return code
