"""The few distribution functions that sampling needs on the host.

They come from the standard library where they can. Importing scipy.special after JAX adds about a
tenth to the start-up, which a command that samples a rare failure from cached programs is spared.
"""

import math
from statistics import NormalDist

# From here on, the terms that Student's series leaves out are below rounding.
_MANY_DEGREES = 2000


def normal_quantile(p: float) -> float:
    if p in (0, 1):
        return math.inf if p else -math.inf
    return NormalDist().inv_cdf(p) if 0 < p < 1 else math.nan


def log_normal_tail(z: float) -> float:
    """ln Φ(-z), for a z that is not far below 0."""
    if z < 37:
        return math.log(math.erfc(z / math.sqrt(2)) / 2)
    from scipy import special

    return float(special.log_ndtr(-z))


def student_quantile(degrees: int, p: float) -> float:
    """Student's quantile, for a p that is not far in a tail. The series in 1 / degrees is Fisher's."""
    if degrees < _MANY_DEGREES:
        from scipy import special

        return float(special.stdtrit(degrees, p))
    z = normal_quantile(p)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return z + sum(term / float(degrees) ** power for power, term in enumerate(terms, 1))


def beta_quantile(a: float, b: float, p: float) -> float:
    from scipy import special

    return float(special.betaincinv(a, b, p))
