"""The table [uncertain] of a system: distributions that components name in the place of numbers."""

import math

from jaxrel._files.messages import at, join_names
from jaxrel._files.models.constants import Constants
from jaxrel._files.models.schema import Number
from jaxrel._files.text import clean_name
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.systems.life import MAY_BE_UNCERTAIN

# For each component, the distribution of each of its uncertain numbers.
Uses = dict[str, dict[str, object]]
_Z_95 = 1.6448536269514722


def _distribution(given: object, constants: Constants) -> object:
    from jaxrel._files.models.variable_keys import VariableKeys, build_variable
    from jaxrel.problems.structural.variable import Distribution

    class UncertainKeys(VariableKeys):
        error_factor: Number | None = None

    if not isinstance(given, dict):
        raise InputError(
            'expected a table such as { distribution = "lognormal", mean = 1e-5, error_factor = 3 }'
        )
    keys = UncertainKeys.of(given, constants)
    numbers = keys.model_dump(exclude_none=True, exclude={"distribution", "error_factor"})
    if keys.error_factor is not None:
        if keys.distribution.lower() != "lognormal" or numbers.keys() != {"mean"}:
            raise InputError(
                "an error_factor goes with a lognormal distribution and its mean alone"
            )
        sigma = (
            math.log(checks.real_number("error_factor", keys.error_factor, 1, 1e10, strict=True))
            / _Z_95
        )
        numbers["std"] = numbers["mean"] * math.sqrt(math.expm1(sigma**2))
    if not isinstance(variable := build_variable(keys.distribution, **numbers), Distribution):
        raise InputError("this must be one random number")
    return variable


def take_uncertain(keys: dict[str, object], constants: Constants) -> Uses:
    """Remove [uncertain] from a file's keys, and put each mean where a component names a distribution."""
    stated = next((keys.pop(key) for key in list(keys) if key.lower() == "uncertain"), {})
    if not isinstance(stated, dict):
        raise InputError("uncertain: expected a table of distributions by name")
    distributions = {}
    for name, given in stated.items():
        with at(f"uncertain.{name}"):
            if name in constants.values:
                raise InputError("this name is also a constant's")
            distributions[name] = _distribution(given, constants)
    components = next((value for key, value in keys.items() if key.lower() == "components"), None)
    uses: Uses = {}
    unused = dict.fromkeys(distributions)
    for name, entry in components.items() if isinstance(components, dict) and distributions else ():
        for key, value in entry.items() if isinstance(entry, dict) else ():
            if isinstance(value, str) and value.strip() in distributions:
                with at(f"components.{name}"):
                    number = checks.choose("uncertain number", key[:60], MAY_BE_UNCERTAIN)
                uses.setdefault(clean_name(name), {})[number] = distributions[value.strip()]
                entry[key] = float(distributions[value.strip()].mean)  # type: ignore[attr-defined]
                unused.pop(value.strip(), None)
    if unused:
        raise InputError(
            f"uncertain: no component names {join_names(unused)}. Write the name alone, as in "
            f'pump = {{ failure_rate = "{next(iter(unused))}" }}'
        )
    return uses
