"""The failure probability of one entry, given evidence.

With L the likelihood where the given margins are positive, and 0 elsewhere, it is
E[L; failure] / E[L]. Sequential Monte Carlo finds where each of the two integrals lies, and
importance sampling then estimates each from samples of its own. If that goes badly, the sequential
run is repeated, and the scatter of the repeats gives the error.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel._runtime.tasks import together
from jaxrel._structural import proposal
from jaxrel._structural.entry_job import EntryEstimates, EntryJob
from jaxrel._structural.estimates import NONE_SEEN, Estimate, RunningMoments, is_done, next_batch
from jaxrel._structural.evidence import CallCount, Observation, ObservedEntry, one_thread
from jaxrel._structural.history import SamplingHistory
from jaxrel._structural.particles import (
    SequentialRun,
    effective_size,
    power_that_keeps,
    resample,
)
from jaxrel._structural.quantiles import normal_quantile
from jaxrel._structural.rotated_mixture import (
    RotatedMixture,
    far_reaching,
    fit_component,
    fit_mixture,
    spherical,
)
from jaxrel._structural.sampler import Sampler
from jaxrel._structural.sampling_methods import guesses_from
from jaxrel._structural.sampling_programs import subset_size
from jaxrel.kernels.structural.sampling import Mixture

_Z = normal_quantile(0.975)
_CHEAP_EVIDENCE = 10**7  # traced evidence may have this many calls, whatever the cap on g
_BATCH = 8192
_FEWEST_REPEATS = 30
_UNDERFLOW = -680  # a likelihood with a logarithm below this is about to round to 0


class _Draws(NamedTuple):
    """Importance samples. Their weights are in units of the rough mass of the evidence."""

    u: np.ndarray
    log_weights: np.ndarray  # -∞ outside the evidence, and outside the event if that is asked for
    of_evidence: np.ndarray  # the weights, whether or not in the event
    undefined: np.ndarray  # the weights that samples with a NaN might have had


def _proposal_around(points: np.ndarray) -> RotatedMixture:
    """A fit to the points. Wider copies keep the weights in its tails from being large."""
    fitted = fit_mixture(points)
    return RotatedMixture(
        (0.6, fitted.widened(1.15)),
        (0.25, fitted.widened(3)),
        (0.07, fitted.components[0].widened(12)),
        (0.08, RotatedMixture.of(proposal.around_samples(points[:: 1 + len(points) // 500]))),
    )


def _guards(evidence: list[np.ndarray], guessed: Mixture) -> RotatedMixture:
    """Where the event may lie if the runs have missed it: around the evidence and the design points."""
    dim = evidence[0].shape[1]
    whole = fit_component(evidence[0]).widened(1.3)
    parts = [(0.25 / len(evidence), _proposal_around(u)) for u in evidence]
    parts += [
        (0.15, far_reaching(dim)),
        (0.1, RotatedMixture((1, whole._replace(scale=math.sqrt(1 + 16 / dim))))),
    ]
    if len(guessed.shares):
        moved = zip(guessed.shares, map(whole.beyond, guessed.means), strict=True)
        parts += [(0.3, RotatedMixture(*moved)), (0.2, RotatedMixture.of(guessed))]
    return RotatedMixture(*parts)


def _ratio(event: Estimate, evidence: Estimate) -> Estimate:
    """The quotient of two independent estimates."""
    value = event.value / evidence.value
    undefined = (event.undefined + value * evidence.undefined) / evidence.value
    if not value:  # if no sample survived, pf is 1 to within the error
        return event._replace(undefined=undefined, steady=event.side < 0 and evidence.steady)
    cov = math.hypot(event.error / event.value, evidence.error / evidence.value)
    factor = math.exp(min(_Z * cov, 700))
    return event._replace(
        value=value,
        error=cov * value,
        low=min(value, 1) / factor,
        high=min(value * factor, 1),
        undefined=undefined,
        steady=event.steady and evidence.steady,
    )


class _Updater:
    """``cov`` is 0 to spend all the calls."""

    def __init__(self, job: EntryJob, observations: Sequence[Observation], cov: float) -> None:
        self._job, self._cov = job, cov
        self._random = np.random.default_rng([int(job.programs.key), job.stream])
        costly = any(seen.is_black_box for seen in observations)
        g_calls = CallCount(job.left + job.earlier_calls, job.earlier_calls)
        evidence_calls = CallCount(g_calls.limit if costly else max(3 * job.left, _CHEAP_EVIDENCE))
        self.entry = ObservedEntry(job.programs, job.params, observations, g_calls, evidence_calls)
        self.history = SamplingHistory(job.detailed)
        self._log_unit = 0.0  # of the weights
        self._log_peak = 0.0  # the greatest likelihood among samples of the evidence

    def _left(self, of_event: bool) -> int:
        left = self.entry.evidence_calls.left
        return min(left, self.entry.g_calls.left) if of_event else left

    def _is_costly(self, of_event: bool) -> bool:
        return self.entry.costly if of_event else self.entry.costly_evidence

    def _draw(self, mixture: RotatedMixture, count: int, of_event: bool) -> _Draws:
        points = self.entry.evidence_at(mixture.sample(self._random, count))
        possible = (points.log_likelihood != -np.inf) & ~(points.shortfall > -np.inf)
        unknown = np.isnan(points.log_likelihood) | np.isnan(points.shortfall)
        logs = np.full(count, -np.inf)
        logs[possible] = np.nan_to_num(points.log_likelihood[possible], nan=self._log_peak)
        logs[possible] -= mixture.log_ratio(points.u[possible]) + self._log_unit
        weights = np.exp(np.minimum(logs, 300))
        counted, undefined = ~unknown, unknown
        if of_event:
            height = self.entry.with_g(points, weights > 0).height
            counted = counted & (height == -np.inf)
            undefined = np.isnan(height) | (unknown & (height == -np.inf))
        logs = np.where(counted, np.minimum(logs, 300), -np.inf)
        return _Draws(points.u, logs, weights * ~unknown, weights * undefined)

    def _adapt(
        self, scouted: list[np.ndarray], guards: RotatedMixture, of_event: bool
    ) -> RotatedMixture:
        """Fit a proposal to the ``scouted`` samples, and then to weighted ones of its own."""
        dim, costly = self.entry.dim, self._is_costly(of_event)
        first = RotatedMixture(
            (0.3, guards), *((0.7 / len(scouted), _proposal_around(u)) for u in scouted)
        )
        mixture = first
        size = min(400 + 20 * dim if costly else 4096 + 64 * dim, self._left(of_event) // 12)
        for _ in range(2 if size else 0):
            u, logs, *_ = self._draw(mixture, size, of_event)
            u, logs = u[logs > -np.inf], logs[logs > -np.inf]
            if len(u) > 10:
                logs = logs * power_that_keeps(logs, min(len(u) / 2, 50 + 5 * dim))
                rows = resample(self._random, logs, math.ceil(effective_size(logs)))
                mixture = RotatedMixture((0.6, _proposal_around(u[rows])), (0.4, first))
        return mixture

    def _integrate(
        self,
        method: str,
        mixture: RotatedMixture,
        evidence: Estimate | None,
        cov: float,
        most: int,
    ) -> Estimate:
        """The mass of the evidence, or the event's share of that ``evidence``, from ``most`` draws at most."""
        of_event = evidence is not None
        moments = RunningMoments(method, self.entry.side if of_event else 1)
        total = squares = 0.0

        def estimate() -> Estimate:
            # Without a hit, the bound is that of as many plain samples as the weighted ones are worth.
            own = moments.estimate(NONE_SEEN * squares / total**2 if total**2 else 1.0)
            return own if evidence is None else _ratio(own, evidence)

        first = wanted = 1000 if self._is_costly(of_event) else 2**14
        while wanted := min(wanted, most - moments.count, self._left(of_event)):
            pieces = 4 if of_event and not moments.count else 1  # for the history's sake
            size = min(_BATCH, -(-wanted // pieces))
            for done in range(0, wanted, size):
                draws = self._draw(mixture, min(size, wanted - done), of_event)
                moments.add(np.exp(draws.log_weights), draws.undefined.sum())
                total += float(draws.of_evidence.sum())
                squares += float(draws.of_evidence @ draws.of_evidence)
                if of_event and (pieces > 1 or done + size >= wanted):
                    self.history.add(self.entry.g_calls.calls, estimate())
            so_far = estimate()
            precise = so_far.value and so_far.steady and so_far.error <= cov * so_far.value
            nothing = not so_far.value and method == "importance" and moments.count >= 8 * first
            if (is_done(so_far, cov) if of_event else precise) or (nothing and cov):
                break
            if so_far.value and not of_event:  # the mass is no probability, and may be above 1
                so_far = so_far._replace(value=1.0, error=so_far.error / so_far.value)
            wanted = next_batch(so_far, moments.count, cov)
        return estimate()

    def _quotient(
        self,
        method: str,
        for_evidence: RotatedMixture,
        for_event: Callable[[], RotatedMixture],
        most: int,
    ) -> Estimate:
        costly = self.entry.costly_evidence
        # Cheap evidence should add little to the error, so that few calls of g are needed.
        cov = self._cov / (1.6 if costly else 3)
        share = min(self._left(False) // 3, most)
        evidence = self._integrate(method, for_evidence, None, cov, share)
        if not evidence.value:
            return _unknown(method, found=True)
        if self._cov and (own := evidence.error / evidence.value) > self._cov:
            # No number of further samples could make up for this error.
            return self._integrate(method, for_event(), evidence, 1.2 * own, most)
        return self._integrate(method, for_event(), evidence, self._cov, most)

    def _find_the_evidence(self) -> tuple[list[SequentialRun], bool]:
        """Runs that have reached the evidence, the main one first, and whether the calls sufficed.

        One follows the slopes of the margins. As those may mislead, another leaves it to chance.
        """
        runs: list[SequentialRun] = []
        finished = False
        with self.entry.spending(0.4):
            for by_chance in (False, True):
                run = SequentialRun(self.entry, self._random)
                if run.begin(by_chance, 0.03 if runs else 1) and run.reach_the_evidence():
                    runs.append(run)
            finished = True
        if len(runs) == 2 and runs[1].log_mass > runs[0].log_mass + 1:
            runs.reverse()
        return runs, finished

    def _prior_guesses(self) -> tuple[Mixture, np.ndarray]:
        """The design points and the samples of the event that the usual searches find, evidence aside."""
        job, entry = self._job, self.entry
        position = job.params.position
        ((found, spent),) = together([job.design_points(position, entry.g_calls.left // 4)], 1)
        entry.g_calls.calls += spent
        entry.params = job.params  # which now has the units of the modes
        size = subset_size(job.programs.model, 0)
        if entry.g_calls.left < 40 * size:
            return guesses_from(found), np.zeros((0, entry.dim))
        sampler = Sampler(job.programs, job.params, self._cov, entry.g_calls.left // 2)
        sampler.blocks = (job.stream + 1) << 32
        ((samples, _),) = together([sampler.scout_by_subset(entry.side, size)], 1)
        entry.g_calls.calls += sampler.calls
        return guesses_from(found), samples

    def _repeat(self, run: SequentialRun) -> Estimate:
        """The quotient of the mean masses over repeats of ``run``, with the error of the delta method."""
        entry = self.entry
        masses: list[tuple[float, float]] = []
        estimate = _unknown("subset", found=True)
        with entry.spending(1):
            while not is_done(estimate, self._cov):
                masses.append(SequentialRun(entry, self._random).repeat(run))
                evidence, event = np.exp(np.array(masses) - [self._log_unit, run.log_mass]).T
                if not event.any():
                    continue
                share = event.mean() / evidence.mean()
                linearised = share + (event - share * evidence) / evidence.mean()
                moments = RunningMoments("subset", entry.side, lognormal=True)
                moments.add(linearised * math.exp(run.log_mass - self._log_unit), 0.0)
                estimate = moments.estimate()
                estimate = estimate._replace(
                    steady=estimate.steady and len(masses) >= _FEWEST_REPEATS
                )
                self.history.add(entry.g_calls.calls, estimate)
        return estimate

    def _find_the_event(
        self, run: SequentialRun, prior_samples: np.ndarray
    ) -> tuple[list[np.ndarray], float]:
        """Samples of the event within the evidence, and a rough estimate if ``run`` gets there."""
        scouted, rough = [], 0.0
        with self.entry.spending(0.4):
            run.call_g()
            if run.reach_the_event():
                scouted.append(run.points.u)
                rough = math.exp(run.log_mass - self._log_unit)
        # The event may lie where the evidence is unlikely, and its samples have not been.
        with self.entry.spending(0.2):
            other = SequentialRun(self.entry, self._random)
            begun = len(prior_samples) and other.begin_in_the_event(prior_samples)
            if begun and other.reach_the_evidence():
                scouted.append(other.points.u)
        return scouted, rough

    def solve(self, method: str) -> Estimate:
        entry = self.entry
        name = "importance" if method == "auto" else method
        runs, finished = self._find_the_evidence()
        if not runs:
            return _unknown(name, found=not finished)
        run, seen, of_evidence = runs[0], runs[0].points, [each.points.u for each in runs]
        self._log_unit, self._log_peak = run.log_mass, float(seen.log_likelihood.max())
        if entry.has_plain_likelihood and _UNDERFLOW - 70 < seen.log_likelihood.min() < _UNDERFLOW:
            return _unknown(name, found=False)
        if method == "monte-carlo":
            own = RotatedMixture((1, spherical(np.zeros(entry.dim))))
            return self._quotient(name, own, lambda: own, entry.evidence_calls.limit)

        with entry.spending(0.1):
            pilot = entry.with_g(seen.rows(resample(self._random, np.zeros(len(seen.u)), 50)))
            entry.side = -1 if (pilot.height == -np.inf).mean() > 0.7 else 1
        with one_thread().lifted():
            guessed, prior_samples = self._prior_guesses()
        scouted, rough = self._find_the_event(run, prior_samples)

        def for_event() -> RotatedMixture:
            return self._adapt(scouted, _guards(of_evidence, guessed), True)

        def by_importance(most: int) -> Estimate:
            # The samples of the event are in the evidence too, perhaps in a part that was missed.
            parts = [(2, far_reaching(entry.dim)), *((1, _proposal_around(u)) for u in scouted)]
            for_evidence = self._adapt(of_evidence, RotatedMixture(*parts), False)
            return self._quotient("importance", for_evidence, for_event, most)

        ample = 100 if entry.costly else 600
        most = int(ample / self._cov**2) if self._cov and method == "auto" and rough else 2**62
        if method == "subset" and rough:
            most = 1000 if entry.costly else 2**14  # as a check
        estimate = _unknown(name, found=True)
        with entry.spending(1):
            estimate = by_importance(most)
        overlooked = rough > (100 if entry.costly else 10) * estimate.high
        estimate = estimate._replace(steady=estimate.steady and not overlooked)
        if overlooked:
            estimate = estimate._replace(high=min(rough, 1.0))
        if (
            not rough
            or method == "importance"
            or (method == "auto" and is_done(estimate, self._cov))
        ):
            return estimate
        second = self._repeat(run)._replace(undefined=estimate.undefined)
        # The repeats share one path, so they cannot know of a region that it has missed.
        if estimate.low - 2 * estimate.error > second.high or not second.value > 0:
            return estimate
        return second if method == "subset" or overlooked or second.cov < estimate.cov else estimate


def _unknown(method: str, found: bool) -> Estimate:
    """No estimate: the calls ran out, or else the evidence was not ``found``."""
    return Estimate(method, 1, math.nan, math.inf, 0.0, 1.0, steady=False, has_evidence=found)


def update(
    job: EntryJob, observations: Sequence[Observation], method: str, cov: float
) -> EntryEstimates:
    """The conditional probability of the entry of this ``job``."""
    updater = _Updater(job, observations, cov)
    with one_thread().held(), np.errstate(all="ignore"):
        estimate = updater.solve(method)
    calls = updater.entry.g_calls.calls
    return EntryEstimates([estimate], [job.params.position], calls, [updater.history])
