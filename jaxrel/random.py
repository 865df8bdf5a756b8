"""Fast random streams for your own algorithm: SplitMix64, used like ``jax.random``."""

from jaxrel.kernels.random import (
    as_jax_key,
    bits,
    cauchy,
    choice,
    fold_in,
    integers,
    integers_except,
    key,
    levy,
    normal,
    permutation,
    split,
    uniform,
)

__all__ = [
    "as_jax_key",
    "bits",
    "cauchy",
    "choice",
    "fold_in",
    "integers",
    "integers_except",
    "key",
    "levy",
    "normal",
    "permutation",
    "split",
    "uniform",
]
