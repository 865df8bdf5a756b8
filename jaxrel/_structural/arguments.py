"""Checks of the arguments that `form`, `sorm` and `failure_probability` share."""

from typing import Any

from jaxrel import problems
from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.types import Key, Seed
from jaxrel.problems.structural.design import DesignProblem
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import model_of
from jaxrel.problems.structural.numbering import numbers_of


def as_limit_state(model: object) -> LimitState:
    state = problems.get(model) if isinstance(model, str) else model
    if isinstance(state, DesignProblem):
        raise InputError(
            f"{state.name} is a design problem: give it to rbdo, or use `jaxrel design`"
        )
    if not isinstance(state, LimitState):
        raise InputError(
            "the model must be a jaxrel.LimitState(g, variables) or a catalogue name such as "
            f"'structural/rp8', not {model!r}"
        )
    return state


def seed_key(seed: Seed) -> Key:
    """The key of a seed. That of a whole number is NumPy's, so that nothing is compiled for it."""
    key: Any = random.hashed(seed) if isinstance(seed, int) else random.key(seed)
    return key


def within_transform(state: LimitState, key: Key | None = None) -> bool:
    """Whether the call comes from inside ``jit``, ``vmap`` or ``grad``."""
    return checks.within_transform((numbers_of(state), model_of(state), key))
