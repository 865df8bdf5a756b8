"""Measure the noise in a G that has no derivatives, such as that of a program which prints six digits.

Along a short line, what a polynomial cannot fit is noise (after Moré and Wild 2011). Coarse rounding
may leave such a line smooth, as it turns G into a staircase. So if the polynomial does not predict
the ends of a long line, that line is bisected toward its largest second difference. This dies away
at a bend or a kink, and stays at the edge of a stair.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels import random
from jaxrel.kernels.structural.search_result import SearchResult
from jaxrel.kernels.structural.surface import NoiseEstimate, Surface, is_across, length

_SHORT, _LONG = 4e-3, 0.25  # half of each line, in standard deviations
# Uneven, so that the points cannot keep pace with the stairs.
_POSITIONS = np.array([-1, -0.83, -0.47, 0, 0.2, 0.58, 0.77, 1])
_DEGREE, _HALVINGS = 4, 6
# These are relative to the gradient. Noise below the least does not disturb the usual step, and a
# stair above the highest is a jump of G itself.
_LEAST, _LOWEST_STAIR, _HIGHEST_STAIR = 1e-11, 5e-4, 0.15
_WIDE = 0.5  # the step that checks a slope of zero


def _random_line(key: Array, n: int) -> tuple[Array, Array]:
    """A centre away from any axis of symmetry, and a direction in which every variable moves."""
    centre, lean = random.normal(key, (2, n))
    along = jnp.sign(lean) + lean / 3
    return 0.7 * centre / length(centre), along / length(along)


def _values_along(
    surface: Surface, line: tuple[Array, Array], positions: np.ndarray, active: Array
) -> Array:
    return surface.columns(line[0][:, None] + line[1][:, None] * positions, active)


def _fit_residual(values: Array) -> Array:
    """The root mean square of what the polynomial leaves unfitted, scaled so as not to overflow."""
    unfitted = np.linalg.svd(np.vander(_POSITIONS, _DEGREE + 1))[0][:, _DEGREE + 1 :]
    misses = ((values - values[0])[:, None] * unfitted).sum(axis=0)
    largest = jnp.abs(misses).max()
    return jnp.where(largest > 0, largest * jnp.sqrt(((misses / largest) ** 2).mean()), 0)


def _stair_height(
    surface: Surface, line: tuple[Array, Array], triple: Array, active: Array
) -> Array:
    """The height of a stair on the line whose ends and centre have these values, or 0."""

    def halve(carry: tuple[Array, Array], radius: Array) -> tuple[tuple[Array, Array], Array]:
        centre, triple = carry
        step = radius * line[1]
        left, right = surface.columns(jnp.column_stack([centre - step, centre + step]), active)
        five = jnp.stack([triple[0], left, triple[1], right, triple[2]])
        bends = jnp.abs(jnp.diff(five, 2))
        first = bends.argmax()
        return (centre + (first - 1) * step, lax.dynamic_slice_in_dim(five, first, 3)), bends.max()

    bends = lax.scan(halve, (line[0], triple), _LONG / 2 ** jnp.arange(1.0, _HALVINGS + 1))[1]
    return jnp.where(bends[-2:].max() > bends[-4:-2].max() / 2, bends[-2:].max(), 0)


def measure(surface: Surface, key: Array, active: Array) -> tuple[NoiseEstimate, Array]:
    """Estimate the noise, and count the calls that it took."""
    line, other = (_random_line(own, surface.dim) for own in random.split(key))
    values = _values_along(surface, line, np.append(_SHORT * _POSITIONS, [-_LONG, _LONG]), active)
    short = values[:-2]
    ends = values[-2:]
    centre = values[np.abs(_POSITIONS).argmin()]
    gradient = jnp.maximum(
        jnp.abs(ends - centre).max() / _LONG * surface.dim**0.5, jnp.abs(centre) / 5
    )

    first = _fit_residual(short)
    rough = active & (first > _LEAST * gradient)
    second = _fit_residual(_values_along(surface, other, _SHORT * _POSITIONS, rough))
    # A kink may lie on one line, but hardly on both.
    fine = jnp.where(rough & (second > first / 100), jnp.hypot(first, second) / 2**0.5, 0)
    extrapolation = np.vander(np.array([-1, 1]) * _LONG / _SHORT, 4) @ np.linalg.pinv(
        np.vander(_POSITIONS, 4)
    )
    miss = jnp.abs((extrapolation * (short - centre)).sum(axis=1) + centre - ends).max()
    doubtful = active & (fine == 0) & (miss > _LOWEST_STAIR * gradient)
    stair = _stair_height(surface, line, jnp.stack([ends[0], centre, ends[1]]), doubtful)
    stair = jnp.where(
        doubtful & (stair > 1e-6 * gradient) & (stair < _HIGHEST_STAIR * gradient), stair, 0
    )
    noise = 1.5 * jnp.maximum(fine, stair / 12**0.5)
    step = jnp.where(noise > 0, jnp.minimum(1.5 * jnp.cbrt(noise / gradient), 0.4), 0)
    spent = active * len(values) + rough * len(short) + doubtful * 2 * _HALVINGS
    return NoiseEstimate(noise, jnp.maximum(step, surface.model.step)), spent


def probe_flat_axes(
    surface: Surface, found: SearchResult, active: Array
) -> tuple[Array, Array, Array]:
    """Take a wide step from the design point along each axis whose difference was zero.

    Return a point that is across the surface and nearer, its distance or else ∞, and the calls.
    """
    point = found.points.take(0)
    axes = jnp.eye(surface.dim)
    radius = 0.999 * point.distance - 4 * point.noise_error
    asked = active & point.smooth & (radius > 0) & jnp.tile(point.outward == 0, 2)
    probes = point.u + _WIDE * jnp.vstack([axes, -axes])
    probes *= radius / length(probes)[:, None]
    across = asked & is_across(surface.columns(probes.T, asked), found.g_at_origin)
    return probes[across.argmax()], jnp.where(across.any(), radius, jnp.inf), asked.sum()
