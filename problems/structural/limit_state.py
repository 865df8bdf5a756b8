"""How a limit state is stated."""

import dataclasses
import functools
import inspect
import types
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import default_config, entry_point
from jaxrel.kernels.types import AnyArray, Seed
from jaxrel.problems.black_box import unwrapped
from jaxrel.problems.structural import copulas, numbering
from jaxrel.problems.structural import correlation as correlations
from jaxrel.problems.structural.composed import Vector
from jaxrel.problems.structural.fractiles import as_fractiles
from jaxrel.problems.structural.frozen import as_distribution
from jaxrel.problems.structural.joint_sample import sample_frame
from jaxrel.problems.structural.model import (
    OneMode,
    arguments,
    cache_for_mode,
    mode_names,
    one_number,
)
from jaxrel.problems.structural.numbering import LimitStateCache, bound_of, space_of
from jaxrel.problems.structural.variable import (
    Distribution,
    Interval,
    Variable,
    broadcast_shape,
    numbers,
    require,
    statement_of,
)
from jaxrel.problems.systems.diagram import Diagram, require_coherent

if TYPE_CHECKING:
    import pandas as pd

_Correlation = ArrayLike | Sequence[object] | Mapping[tuple[str, str], object]
# The type of a mapping's keys must match exactly, so each kind is listed.
_Copulas = (
    Mapping[tuple[str, str], copulas.Copula]
    | Mapping[tuple[str, str, str], copulas.Copula]
    | Mapping[tuple[str, ...], copulas.Copula]
    | Mapping[str, copulas.Copula]
)


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class LimitState:
    """A function g of uncertain variables. Failure is g <= 0.

    Any parameter or constant may be an array. They broadcast, each entry is a case of its own, and
    results take that shape. For many variables under one name, see `Vector`.

    Args:
        g: Takes one number for each variable, by name. It is written with ``jax.numpy`` or wrapped
            in `black_box`. What it reads from outside is captured when it is first solved. It
            returns one number, or a dict with one for each failure mode.
        variables: By name: a distribution such as `Normal`, a frozen ``scipy.stats`` distribution,
            a `Vector`, an `Interval`, or a number for a constant.
        correlation: The correlations of the random variables, as a matrix in the order of
            `random_names` or as ``{("R", "S"): 0.3}``. They are joined by the Nataf model.
        step: The least step of finite differences, in standard deviations. It serves a g without
            derivatives, and is raised to suit the noise that is found in g.
        name: Shown in reports.
        source: Where the limit state comes from.
        caveat: Shown with every result, such as that some of the data are assumed.
        structure: A `Diagram` of the modes, each a part that must hold. By default they are in series.
        correlation_kind: "pearson" for that of the variables themselves, "spearman" for that of their
            ranks, or "normal" for that in normal space.
        copula: The copula of each group of variables, as in ``{("R1", "R2"): ClaytonCopula(2.0)}``.
            A vector's name stands for its entries. A variable is in one group at most, and then has
            no correlation. FORM's result depends on the order within a group, and pf itself does not.
        fractiles: By variable, the probability below its characteristic value, such as
            ``{"R": 0.05}``. `FormResult.partial_factors` uses them.

    Examples:
        >>> import jaxrel
        >>> variables = {"R": jaxrel.Normal(5, 0.8), "S": jaxrel.Normal(2, 0.6)}
        >>> round(jaxrel.form(jaxrel.LimitState(lambda R, S: R - S, variables)).beta, 9)
        3.0
    """

    g: Callable[..., object]
    variables: Mapping[str, Any]
    correlation: AnyArray | None
    step: float
    name: str
    source: str
    caveat: str
    structure: Diagram | None
    correlation_kind: str
    copula: Mapping[copulas.Group, copulas.Copula]
    fractiles: Mapping[str, float]

    @default_config()
    def __init__(
        self,
        g: Callable[..., object],
        variables: Mapping[str, object],
        correlation: _Correlation | None = None,
        *,
        step: float = 1e-6,
        name: str = "",
        source: str = "",
        caveat: str = "",
        structure: Diagram | None = None,
        correlation_kind: str = "pearson",
        copula: _Copulas | None = None,
        fractiles: Mapping[str, float] | None = None,
    ) -> None:
        if not callable(g):
            raise InputError(f"g must be a function of the variables, not {g!r}")
        if not isinstance(variables, Mapping) or not all(isinstance(k, str) for k in variables):
            raise InputError(f"variables must be a dict from names to variables, not {variables!r}")
        stated = {key: _as_variable(key, value) for key, value in variables.items()}
        # The class is frozen, so its fields are set through its dict.
        vars(self).update(g=g, variables=types.MappingProxyType(stated))
        if len(set(self.random_names)) < len(self.random_names):
            raise InputError("a variable has the name of an entry of a vector, such as S[0]")
        if not self.random_names:
            raise InputError("variables holds no random variable, such as jaxrel.Normal(mean, std)")
        _check_signature(g, list(stated))
        vars(self).update(
            correlation=correlations.as_matrix(correlation, self.random_names),
            step=checks.real_number("step", step, 0, 1, strict=True),
            name=name,
            source=source,
            caveat=caveat,
            structure=None
            if structure is None
            else require_coherent(structure, "a structure of modes"),
            correlation_kind=checks.choose(
                "correlation_kind", correlation_kind, correlations.KINDS
            ),
            copula=types.MappingProxyType(copulas.as_groups(copula, self.random_names, stated)),
            fractiles=types.MappingProxyType(
                as_fractiles(fractiles, numbering.random_layout(self))
            ),
        )
        if not np.prod(self.shape):
            raise InputError(f"the parameters are empty arrays, of shape {self.shape}")
        numbering.check_correlations(self)

    @functools.cached_property
    def _cache(self) -> LimitStateCache:
        return LimitStateCache()

    @functools.cached_property
    def random_names(self) -> tuple[str, ...]:
        """The names of the random variables, in the order of u. A vector's are like "S[0]"."""
        return tuple(
            name if size is None else f"{name}[{index}]"
            for name, size in numbering.random_layout(self)
            for index in range(size or 1)
        )

    @property
    def interval_names(self) -> tuple[str, ...]:
        """The names of the interval variables."""
        return tuple(k for k, value in self.variables.items() if isinstance(value, Interval))

    @property
    def constant_names(self) -> tuple[str, ...]:
        """The names of the constants."""
        return tuple(k for k, value in self.variables.items() if not isinstance(value, Variable))

    @property
    def dim(self) -> int:
        """The number of random variables, less those that singular correlations make redundant."""
        return space_of(self).dim

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to."""
        shapes = {
            key: statement_of(value).shape if isinstance(value, Variable) else np.shape(value)
            for key, value in self.variables.items()
        }
        if self.correlation is not None:
            shapes["correlation"] = self.correlation.shape[:-2]
        for group, copula in self.copula.items():
            shapes[f"the copula of {', '.join(group)}"] = copulas.sweep_shape(group, copula)
        return broadcast_shape(shapes)

    @property
    @default_config()
    def normal_correlation(self) -> AnyArray:
        """The correlation matrix in normal space that gives the stated one. It leaves copulas out."""
        factor = bound_of(self).factor
        size = len(self.random_names)
        if factor is None:
            return np.eye(self.dim)
        return (factor @ factor.swapaxes(1, 2)).reshape(*self.shape, size, size)

    @default_config()
    def in_normal_space(self, u: AnyArray | Sequence[float]) -> Any:
        """G(u): g at the point u of standard normal space. It can be traced.

        The limit state must have no intervals and no array parameters. Modes come as a dict.
        """
        if self.interval_names or self.shape or np.shape(u) != (self.dim,):
            raise InputError(
                f"in_normal_space takes {self.dim} numbers, and a limit state with no intervals or arrays"
            )
        params = jax.tree.map(lambda leaf: leaf[0], bound_of(self))
        x = space_of(self).point(params, jnp.asarray(u, float))
        value = self.g(**arguments(numbering.layout_of(self), x))
        return value if isinstance(value, Mapping) else one_number(value)

    @entry_point
    def sample(self, n: int, seed: Seed = 0) -> "pd.DataFrame":
        """``n`` draws of the variables with their dependence, and g at each, which costs n calls.

        There is a column for each variable or entry of a vector, and then "g". Failure modes follow
        as "g.sway", and "g" is then the system's: the least of them if they are in series. A variable
        that is itself called g becomes "variables.g". With array parameters each entry gets n rows,
        from the same random numbers, and the index has a level for each axis and then "draw".
        """
        return sample_frame(self, n, seed)

    @default_config()
    def mode(self, name: str) -> "LimitState":
        """One of the failure modes that g returns, as a limit state of its own."""
        names = mode_names(self)
        if not names:
            raise InputError("g returns one number, and not a dict of failure modes")
        name = name if name in names else checks.choose("failure mode", name, names)
        one = object.__new__(LimitState)
        vars(one).update(
            vars(self),
            g=OneMode(self.g, names, name),
            structure=None,
            name=f"{self.name}, {name}" if self.name else name,
            _cache=cache_for_mode(self, names.index(name)),
        )
        return one

    def replace(self, /, **variables: object) -> "LimitState":
        """Return this limit state with some variables replaced, such as an interval by a number."""
        for key in variables:
            if key not in self.variables:
                raise InputError(f"there is no variable {key!r}, only {', '.join(self.variables)}")
        stated = {key: _as_variable(key, value) for key, value in variables.items()}
        # A variable that is no longer random has no fractile.
        fixed = {key for key, own in stated.items() if not isinstance(own, Distribution | Vector)}
        fractiles = {
            name: fractile
            for name, fractile in self.fractiles.items()
            if fixed.isdisjoint([name, name.rpartition("[")[0]])
        }
        return dataclasses.replace(
            self, variables={**self.variables, **stated}, fractiles=fractiles
        )

    def __reduce__(self) -> tuple[Callable[..., "LimitState"], tuple[object, ...]]:
        keywords = "step", "name", "source", "caveat", "structure", "correlation_kind"
        labels = {key: getattr(self, key) for key in keywords}
        # A stored study recognises a limit state by these, so the later ones appear only if used.
        labels |= {k: dict(own) for k in ("copula", "fractiles") if (own := getattr(self, k))}
        rebuild = functools.partial(LimitState, **labels)
        return rebuild, (self.g, dict(self.variables), self.correlation)

    def __repr__(self) -> str:
        title = f"{self.name}: " if self.name else ""
        caveat = f". {self.caveat}" if self.caveat else ""
        return f"<LimitState {title}g({', '.join(self.variables)}){caveat}>"


def _as_variable(name: str, value: object) -> Variable | AnyArray:
    if isinstance(value, Variable):
        return value
    if (distribution := as_distribution(f"variable {name}", value)) is not None:
        return distribution
    if isinstance(value, tuple) or callable(value) or hasattr(value, "cdf"):
        raise InputError(
            f"variable {name} must be a distribution with its parameters, a jaxrel.Interval, a "
            f"number, or an array or list of numbers, not {value!r}"
        )
    constant = numbers(f"variable {name}", value)
    label = name.replace("{", "{{").replace("}", "}}")
    require(
        (constant < np.inf) & (constant > -np.inf), f"{label} must be finite, not {{}}", constant
    )
    return constant


def _check_signature(g: Callable[..., object], names: list[str]) -> None:
    try:
        signature = inspect.signature(unwrapped(g))
    except (TypeError, ValueError):
        return
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise InputError(
            f"g{signature} must take the variables by name, which are {', '.join(names)}: {error}"
        ) from None
