"""What each method of `failure_probability` asks of the sampler, and when it turns to another."""

import math
from collections.abc import Callable

import numpy as np

from jaxrel._runtime.tasks import Task
from jaxrel._structural import proposal
from jaxrel._structural.estimates import Estimate, is_done
from jaxrel._structural.sampler import Sampler
from jaxrel._structural.sampling_programs import subset_size
from jaxrel.kernels.structural.sampling import Mixture
from jaxrel.kernels.structural.search_result import SearchResult

# Where at least this share of the samples fail, "auto" just counts them.
COMMON = 0.0025


def _side(found: SearchResult) -> int:
    return 1 if found.g_at_origin > 0 else -1


def _shows_the_rare_side(found: SearchResult) -> bool:
    """Whether the side behind the design point can be taken for the rare one, with no samples.

    In many variables nearly all the probability lies far from the origin, so the origin's side may be rare.
    """
    return bool(found.g_at_origin > 0 and not found.curved)


def guesses_from(found: SearchResult) -> Mixture:
    u, distance = np.asarray(found.points.u), np.asarray(found.points.distance)
    known = np.isfinite(distance)
    return proposal.around_points(u[known], distance[known])


def _sample_automatically(
    sampler: Sampler, search: Callable[[], Task[SearchResult]]
) -> Task[Estimate]:
    """Count where failure is common. Otherwise explore, then sample by importance."""
    expensive = sampler.model.expensive
    found = (yield from search()) if expensive else None
    if (
        found is not None
        and _shows_the_rare_side(found)
        and 1.5 < found.points.distance[0] < np.inf
    ):
        side = 1
    else:
        pilot = yield from sampler.pilot(min(200 if expensive else 2**16, sampler.left // 5))
        if (0.2 if expensive else COMMON) <= pilot <= (0.9 if expensive else 1 - COMMON):
            return (yield from sampler.monte_carlo())
        side = 1 if pilot < 0.5 else -1
    sampler.programs.expect_rare_failure(sampler.params)
    guessed = guesses_from((yield from search()))

    # Subset simulation finds where the probability lies with no regard to design points.
    size = subset_size(sampler.model, 0)
    rough = 0.0
    if sampler.left >= 12 * size:
        samples, rough = yield from sampler.scout_by_subset(side, size)
        if len(samples):
            guessed = proposal.blend((1, guessed), (1, proposal.around_samples(samples)))
    if not len(guessed.shares):
        plain = yield from sampler.add_plain_samples(2000 if expensive else 2**22)
        return (yield from sampler.monte_carlo()) if plain.value else plain

    share = sampler.left if expensive or not sampler.cov else int(2000 / sampler.cov**2)
    fallback = 100 * size
    estimate = yield from sampler.importance(
        side, guessed, share, fallback if expensive else math.inf
    )
    overlooked = rough > (30 if expensive else 6) * estimate.high
    if is_done(estimate, sampler.cov) and not overlooked:
        return estimate
    if sampler.left < fallback:
        return estimate._replace(steady=False) if overlooked else estimate
    second = yield from sampler.subset(side)
    clear = second.low > estimate.high or not estimate.steady
    return second if second.value and (clear or second.cov < estimate.cov) else estimate


def estimate_by(
    method: str, sampler: Sampler, search: Callable[[], Task[SearchResult]]
) -> Task[Estimate]:
    """Sample by ``method``. One that needs design points and has none turns to another."""
    if method == "active":
        from jaxrel._structural.active import estimate_by_surrogate  # SciPy takes a while to import

        estimate, sampler.calls = estimate_by_surrogate(
            sampler.programs,
            sampler.params,
            sampler.cov,
            sampler.left,
            sampler.blocks,
            sampler.history,
        )
        return estimate
    if method == "monte-carlo" or (method == "subset" and sampler.left < 1000):
        return (yield from sampler.monte_carlo())
    if method == "subset":
        if sampler.model.circuit is not None:  # the levels need the modes in like units
            yield from search()
        side = 1 if (yield from sampler.pilot(100)) < 0.9 else -1
        return (yield from sampler.subset(side))
    if method == "auto":
        return (yield from _sample_automatically(sampler, search))
    found = yield from search()
    if np.isfinite(found.points.distance[0]):
        guessed = guesses_from(found)
        side = _side(found)
        if not _shows_the_rare_side(found):
            failing = yield from sampler.pilot(min(100, sampler.left // 10))
            if (failing if side > 0 else 1 - failing) > 0.8:
                return (yield from _sample_automatically(sampler, search))
        if method == "importance":
            return (yield from sampler.importance(side, guessed, sampler.left))
        if found.points.distance[0] > 0:
            return (yield from sampler.line(side, guessed))
    return (yield from _sample_automatically(sampler, search))
