"""The fractiles at which a limit state's variables have their characteristic values."""

from collections.abc import Mapping

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.structural.numbering import Layout


def as_fractile(name: str, value: object) -> float:
    checks.refuse_traced(name, value)
    try:
        return checks.real_number(name, value, 0, 1, strict=True)
    except InputError as error:
        raise InputError(
            f"{error}. It is the probability below the value: write 5% as 0.05"
        ) from None


def as_fractiles(stated: object, layout: Layout) -> dict[str, float]:
    """Check fractiles by the name of a random variable, a vector or an entry such as "S[0]"."""
    if stated is None:
        return {}
    if not isinstance(stated, Mapping):
        raise InputError(f'fractiles must be a dict such as {{"R": 0.05}}, not {stated!r}')
    if not stated:
        return {}
    known = dict(layout) | {f"{name}[{k}]": None for name, size in layout for k in range(size or 0)}
    for name in stated:
        if name not in known:
            names = ", ".join(dict(layout[:32])) + ", ..." * (len(layout) > 32)
            raise InputError(
                f"fractiles names {name!r}, which is none of the random variables {names}"
            )
    return {name: as_fractile(f"the fractile of {name}", value) for name, value in stated.items()}
