"""Groups of components that one cause can fail together.

Each subset of a group that can fail together becomes an independent event, which is put in series
with its members. It takes a share of their hazard, or of their probability.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.types import Floats
from jaxrel.problems.systems.diagram import Diagram, series, substitute

MOST_EVENTS = 4096
MODELS = ("beta", "mgl", "alpha", "phi")
INFINITE_HAZARD = 1e300  # finite, so that one can be subtracted from another


def share_of_size(model: str, factors: Sequence[Floats], members: int, size: int) -> Floats:
    """The share of a member's failures in which one given subset of this size fails, and no more."""
    if model == "beta":
        return 1 - factors[0] if size == 1 else factors[0] * (size == members)
    subsets = math.comb(members - 1, size - 1)
    if model == "mgl":
        chain: list[Floats] = [1.0, *factors, 0.0]
        return (
            functools.reduce(np.multiply, chain[:size]) * (1 - chain[size]) / subsets
            if size < len(chain)
            else 0.0
        )
    if size > len(factors):
        return 0.0
    if model == "phi":
        return factors[size - 1]
    return size * factors[size - 1] / (subsets * sum(k * a for k, a in enumerate(factors, 1)))


def sizes_of_events(model: str, factors: Sequence[float], members: int) -> list[int]:
    """Check the factors, and give the sizes above 1 of the subsets that can fail together."""
    most = {"beta": 1, "mgl": members - 1}.get(model, members)
    if not 1 <= len(factors) <= most:
        raise InputError(
            f"{model} takes 1 to {most} factors for {members} members, not {len(factors)}"
        )
    for factor in factors:
        checks.real_number(f"a factor of {model}", factor, 0, 1)
    if model in ("alpha", "phi") and not math.isclose(sum(factors), 1, abs_tol=0.01):
        raise InputError(
            f"the factors of {model} must add up to 1, from that of one failure on, not {sum(factors):g}"
        )
    if model == "beta":
        return [members]
    sizes = [
        k
        for k in range(2, len(factors) + 2)
        if k <= members and share_of_size(model, factors, members, k)
    ]
    if sum(math.comb(members, size) for size in sizes) > MOST_EVENTS:
        raise InputError(
            f"{members} members need over {MOST_EVENTS:,} events: give fewer factors, or use a beta factor"
        )
    return sizes


def named_subsets(
    name: str, model: str, members: Sequence[str], sizes: Sequence[int]
) -> dict[str, tuple[str, ...]]:
    """The events of a group. That of a beta factor has the group's own name."""
    subsets = [own for size in sizes for own in itertools.combinations(members, size)]
    return {name if model == "beta" else f"{name}[{', '.join(own)}]": own for own in subsets}


@dataclasses.dataclass(frozen=True)
class CommonCause:
    """A group of components that can fail together, by one of four models.

    Attributes:
        components: Its two or more members.
        beta: The share of a member's failures that fail all the members.
        mgl: The multiple Greek letters β, γ, δ and so on. Each is the chance that a failure which
            is shared by k members is shared by at least one more.
        alpha: The share of all failure events that fail 1, 2, 3 ... members, with tests not staggered.
        phi: The share of a member's failures that each single subset of 1, 2, 3 ... members has.
        share: What is shared out: the cumulative "hazard", which leaves each member its own
            reliability, or the "probability", as in Open-PSA. They agree if failures are rare.
    """

    components: Sequence[str]
    _: dataclasses.KW_ONLY
    beta: float | None = None
    mgl: Sequence[float] | None = None
    alpha: Sequence[float] | None = None
    phi: Sequence[float] | None = None
    share: str = "hazard"

    def __post_init__(self) -> None:
        if isinstance(self.components, str) or np.size(self.components) < 2:
            raise InputError(
                f"a common cause needs two or more components, not {self.components!r}"
            )
        if sum(getattr(self, model) is not None for model in MODELS) != 1:
            raise InputError("a common cause takes one of beta, mgl, alpha and phi")
        vars(self)["share"] = checks.choose("share", self.share, ("hazard", "probability"))
        sizes_of_events(*self._factors, len(self.components))

    @property
    def _factors(self) -> tuple[str, list[float]]:
        model = next(model for model in MODELS if getattr(self, model) is not None)
        return model, checks.real_array(model, getattr(self, model)).ravel().tolist()


StatedCauses: TypeAlias = Mapping[str, CommonCause | tuple[float, Sequence[str]]]


class Event(NamedTuple):
    members: tuple[str, ...]
    share: float


class CauseGroup(NamedTuple):
    """A common cause whose members are known to be in the diagram."""

    members: tuple[str, ...]
    own_share: float  # that of a member's failures which fail it alone
    events: dict[str, Event]
    of_probability: bool

    @property
    def is_beta_factor(self) -> bool:
        """Whether one event fails all the members, and takes a share of their hazard."""
        return [e.members for e in self.events.values()] == [
            self.members
        ] and not self.of_probability


def groups_of(causes: object, names: Sequence[str]) -> dict[str, CauseGroup]:
    if not isinstance(causes, Mapping):
        raise InputError(
            f"common_causes must be like {{'flood': (0.1, ['a', 'b'])}}, not {causes!r}"
        )
    groups = {}
    known, taken = set(names), set()
    for name, cause in causes.items():
        if not isinstance(cause, CommonCause):
            if not (isinstance(cause, tuple | list) and len(cause) == 2 and np.size(cause[1]) > 1):
                raise InputError(
                    f"the common cause {name} needs a beta, and two or more components"
                )
            cause = CommonCause(
                cause[1], beta=checks.real_number(f"the beta of {name}", cause[0], 0, 1)
            )
        members = tuple(
            k if k in known else checks.choose("component", k, names) for k in cause.components
        )
        for member in members:
            if member in taken:
                raise InputError(f"{member} is named twice among the common causes")
            taken.add(member)
        model, factors = cause._factors
        share = functools.partial(share_of_size, model, factors, len(members))
        subsets = named_subsets(name, model, members, sizes_of_events(model, factors, len(members)))
        if name in known or known & subsets.keys():
            raise InputError(f"the common cause {name} has the name of a component")
        events = {event: Event(own, float(share(len(own)))) for event, own in subsets.items()}
        groups[name] = CauseGroup(members, float(share(1)), events, cause.share == "probability")
    return groups


def events_of_members(events: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """The events that fail each member, given the members of each event."""
    failing: dict[str, list[str]] = {}
    for event, members in events.items():
        for name in members:
            failing.setdefault(name, []).append(event)
    return failing


def with_events(diagram: Diagram, events: Mapping[str, Sequence[str]]) -> Diagram:
    """The diagram with each event in series with each of its members."""
    if not (failing := events_of_members(events)):
        return diagram
    return substitute(diagram, {name: series(name, *own) for name, own in failing.items()})


def members_of_events(groups: Mapping[str, CauseGroup]) -> dict[str, tuple[str, ...]]:
    return {
        name: event.members for group in groups.values() for name, event in group.events.items()
    }


def shared_out(amounts: Mapping[str, Floats], group: CauseGroup) -> dict[str, Floats]:
    """What the events take, and what the members keep. If they differ, the least one's is shared."""
    least = functools.reduce(np.minimum, (amounts[name] for name in group.members))
    kept = {name: amounts[name] - (1 - group.own_share) * least for name in group.members}
    return kept | {name: event.share * least for name, event in group.events.items()}


def event_hazards(
    hazards: Mapping[str, Floats], groups: Mapping[str, CauseGroup]
) -> dict[str, Floats]:
    """From the hazard of each component, those of its own failures and of the common events."""
    own: dict[str, Floats] = {name: np.minimum(h, INFINITE_HAZARD) for name, h in hazards.items()}
    for group in groups.values():
        if not group.of_probability:
            own |= shared_out(own, group)
            continue
        chances = shared_out({name: -np.expm1(-own[name]) for name in group.members}, group)
        with np.errstate(divide="ignore"):
            own |= {name: np.minimum(-np.log1p(-q), INFINITE_HAZARD) for name, q in chances.items()}
    return own
