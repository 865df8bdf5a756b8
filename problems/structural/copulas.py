"""Copulas, which join random variables in other ways than a correlation can.

To add a family, write its map in kernels/structural/rosenblatt.py, subclass `Copula` here, enter it
in `FAMILIES`, export it in jaxrel/__init__.pyi, and list it in docs/api.md and docs/variables.md.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.structural import rosenblatt
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.structural import correlation as correlations
from jaxrel.problems.structural.variable import broadcast_shape, numbers, require

Group = tuple[str, ...]
# Beyond this, the coefficients of a generator's derivatives leave the range of doubles.
_MOST_JOINED = 64


class Copula:
    """The dependence of a group of variables. Its parameters may be arrays, which make a sweep."""

    _transform: ClassVar[Callable[[Array, Array], Array]]

    def __init__(self, **given: ArrayLike) -> None:
        kind = type(self).__name__
        self._given = {name: numbers(f"{kind}'s {name}", value) for name, value in given.items()}

    @property
    def parameters(self) -> dict[str, float | AnyArray]:
        """The parameters as they were given."""
        return {name: value[()] for name, value in self._given.items()}

    def replace(self, **parameters: ArrayLike) -> Self:
        """Return a copula of this family with some parameters changed."""
        kind = f"parameter of {type(self).__name__}"
        changed = {checks.choose(kind, k, self._given): value for k, value in parameters.items()}
        return type(self)(**(self._given | changed))

    def _checked(self, name: str, holds: Callable[[AnyArray], AnyArray], wanted: str) -> AnyArray:
        """A parameter that must be as ``wanted``. A traced one that is not becomes NaN."""
        value = self._given[name]
        complaint = f"{type(self).__name__}: {name} must be {wanted}, not {{}}"
        valid = require(holds(value) & (value > -math.inf) & (value < math.inf), complaint, value)
        return value if valid is True else jnp.where(valid, value, jnp.nan)

    def _numbers(self, size: int) -> dict[str, tuple[AnyArray, int | None]]:
        """What the transform takes for a group of this size, which is refused if it does not suit.

        Each parameter comes with the length of its last axis, or None if it is one number a case.
        """
        raise NotImplementedError

    def _shown(self, equals: str) -> str:
        with np.printoptions(threshold=16):
            return ", ".join(
                f"{name}{equals}{value:g}"
                if isinstance(value, float)
                else f"{name}{equals}{' '.join(str(value).split())}"
                for name, value in self.parameters.items()
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._shown('=')})"

    def __str__(self) -> str:
        return f"{type(self).__name__.removesuffix('Copula')} copula ({self._shown(' = ')})"


class _Archimedean(Copula):
    """It has one parameter, and treats all its variables alike."""

    @default_config()
    def __init__(self, theta: ArrayLike) -> None:
        super().__init__(theta=theta)
        self._numbers(2)

    def _theta(self, size: int) -> AnyArray:
        raise NotImplementedError

    def _numbers(self, size: int) -> dict[str, tuple[AnyArray, int | None]]:
        return {"theta": (self._theta(size), None)}


class ClaytonCopula(_Archimedean):
    """``ClaytonCopula(theta)``, with θ > 0: low values come together, as in strengths from one batch.

    Kendall's τ of each pair is θ / (θ + 2).

    Examples:
        >>> import jaxrel
        >>> bars = dict.fromkeys(["R1", "R2"], jaxrel.LogNormal(100, 15))
        >>> joined = {("R1", "R2"): jaxrel.ClaytonCopula(2.0)}
        >>> state = jaxrel.LimitState(lambda R1, R2: R1 + R2 - 120, bars, copula=joined)
        >>> print(state.copula["R1", "R2"])
        Clayton copula (theta = 2)
    """

    _transform = rosenblatt.clayton

    def _theta(self, size: int) -> AnyArray:
        return self._checked("theta", lambda theta: theta > 0, "above 0 and finite")


class GumbelCopula(_Archimedean):
    """``GumbelCopula(theta)``, with θ ≥ 1: high values come together, as in the loads of one storm.

    Kendall's τ of each pair is 1 - 1 / θ, so θ = 1 is independence.
    """

    _transform = rosenblatt.gumbel

    def _theta(self, size: int) -> AnyArray:
        return self._checked("theta", lambda theta: theta >= 1, "at least 1 and finite")


class FrankCopula(_Archimedean):
    """``FrankCopula(theta)``: dependence in the middle of the range, which fades in both tails.

    θ is not 0, which would be independence. For a pair it may be negative, and they then move apart.
    """

    _transform = rosenblatt.frank

    def _theta(self, size: int) -> AnyArray:
        if size > 2:
            return self._checked("theta", lambda t: t > 0, "above 0 for three variables or more")
        return self._checked("theta", lambda theta: theta != 0, "finite and other than 0")


class StudentCopula(Copula):
    """``StudentCopula(rho, df)``: extremes come together in both tails, the more so for a small df.

    Args:
        rho: The correlation parameter of every pair, or their matrix in the order of the group. It is
            not Pearson's correlation of the variables: Kendall's τ is 2·asin(ρ) / π. An array whose
            last two axes are of one length is a matrix, and any other is a sweep.
        df: The degrees of freedom, above 0. As they grow, this becomes the normal copula.
    """

    _transform = rosenblatt.student

    @default_config()
    def __init__(self, rho: ArrayLike, df: ArrayLike) -> None:
        super().__init__(rho=rho, df=df)
        self._numbers(self._matrix_size or 2)

    @property
    def _matrix_size(self) -> int | None:
        shape = self._given["rho"].shape
        return shape[-1] if len(shape) > 1 and shape[-1] == shape[-2] > 1 else None

    def _numbers(self, size: int) -> dict[str, tuple[AnyArray, int | None]]:
        df = self._checked("df", lambda df: df > 0, "above 0 and finite")
        if self._matrix_size is None:
            least = -1 / (size - 1)
            wanted = f"above {least:.4g} and below 1" + f" for {size} variables" * (size > 2)
            rho = self._checked("rho", lambda rho: (rho > least) & (rho < 1), wanted)
            return {"df": (df, None), "rho": (rho, None)}
        if self._matrix_size != size:
            raise InputError(
                f"StudentCopula: rho must be {size} by {size} for {size} variables, not of shape "
                f"{self._given['rho'].shape}"
            )
        matrix = self._given["rho"]
        try:
            correlations.as_matrix(matrix, [""] * size)
        except InputError as error:
            raise InputError(f"StudentCopula: the matrix rho of {error}") from None
        if isinstance(matrix, np.ndarray) and correlations.is_singular(matrix):
            raise InputError("StudentCopula: the matrix rho must not be singular")
        pairs = matrix[..., *np.tril_indices(size, -1)]
        return {"df": (df, None), "rho": (pairs, pairs.shape[-1])}


# Each family, by the name that model files use for it.
FAMILIES: dict[str, type[Copula]] = {
    "clayton": ClaytonCopula,
    "gumbel": GumbelCopula,
    "frank": FrankCopula,
    "student": StudentCopula,
}


def transform_of(copula: Copula) -> Callable[[Array, Array], Array]:
    return type(copula)._transform


def numbers_for(group: Group, copula: Copula) -> dict[str, tuple[AnyArray, int | None]]:
    """The parameters in the order of the model's numbers, as in `Copula._numbers`."""
    return copula._numbers(len(group))


def matrix_size(copula: Copula) -> int | None:
    """The size of a Student copula's matrix of correlations, if it has one."""
    return copula._matrix_size if isinstance(copula, StudentCopula) else None


def sweep_shape(group: Group, copula: Copula) -> tuple[int, ...]:
    """The shape of the cases that its parameters make."""
    return broadcast_shape(
        {
            f"{type(copula).__name__}'s {name}": value.shape[:-1] if size else value.shape
            for name, (value, size) in numbers_for(group, copula).items()
        }
    )


def _members(key: object, names: Sequence[str], others: Mapping[str, object]) -> Group:
    """The random variables that a key names. The name of a vector stands for all its entries."""
    parts = (key,) if isinstance(key, str) else key
    if not isinstance(parts, tuple) or not all(isinstance(part, str) for part in parts):
        raise InputError(f"a key of copula must be a tuple of names, not {key!r}")
    members: list[str] = []
    for part in parts:
        found = [name for name in names if part in (name, name.rpartition("[")[0] or name)]
        if not found and part in others:
            raise InputError(f"a copula joins random variables, and {part} is not random")
        if not found:
            meant = checks.choose("random variable", part, names)
            raise InputError(f"copula names {part!r}. Did you mean {meant!r}?")
        members += found
    if not 2 <= len(members) <= _MOST_JOINED:
        raise InputError(
            f"a copula joins from 2 to {_MOST_JOINED} variables, and {key!r} has {len(members)}"
        )
    return tuple(members)


def as_groups(
    stated: object, names: Sequence[str], variables: Mapping[str, object]
) -> dict[Group, Copula]:
    """Check a limit state's ``copula``. ``names`` are those of its random variables."""
    if stated is None:
        return {}
    if not isinstance(stated, Mapping):
        raise InputError(
            'copula must say which variables it joins, as in {("R1", "R2"): '
            f"jaxrel.ClaytonCopula(2.0)}}, not {stated!r}"
        )
    groups: dict[Group, Copula] = {}
    taken: set[str] = set()
    for key, copula in stated.items():
        if not isinstance(copula, Copula):
            raise InputError(
                f"the copula of {key!r} must be one such as jaxrel.ClaytonCopula(2.0), not {copula!r}"
            )
        group = _members(key, names, variables)
        for name in group:
            if name in taken:
                raise InputError(
                    f"copula names {name} twice, and a variable can be in only one group"
                )
            taken.add(name)
        groups[group] = copula
    return groups


def refuse_correlated(
    groups: Mapping[Group, Copula], matrix: AnyArray | None, names: Sequence[str]
) -> AnyArray | None:
    """The correlations, which must leave out the variables of copulas. Traced ones that do not are NaN."""
    if matrix is None or not groups:
        return matrix
    rows = [names.index(name) for group in groups for name in group]
    stray = (matrix[..., rows, :] != 0) & (np.array(rows)[:, None] != np.arange(len(names)))
    if checks.is_traced(matrix):
        return jnp.where(stray.any(axis=(-2, -1), keepdims=True), jnp.nan, matrix)
    if stray.any():
        *_, row, column = np.argwhere(stray)[0]
        raise InputError(
            f"{names[rows[row]]} is in a copula, so it cannot also have a correlation with "
            f"{names[column]}. Put both in one copula, such as a StudentCopula with a matrix"
        )
    return matrix
