"""Active learning: sample a surrogate of g, and call g where that would most sharpen the answer.

As in AK-MCS (Echard et al. 2011), each mode has a Gaussian process. The samples come from a mixture
that follows the surrogate's failure region, so a small probability costs no more. The surrogate's
error is the gap between the probabilities at the two ends of its band of confidence. Before that is
believed, g is probed in the safe region, as a surrogate cannot know of a mode that it has never seen,
and at some of the samples that are said to fail.
"""

import math

import numpy as np
from scipy import special

from jaxrel._runtime import blas
from jaxrel._structural import kriging, proposal
from jaxrel._structural.estimates import Estimate
from jaxrel._structural.history import SamplingHistory
from jaxrel._structural.sampling_programs import SamplingPrograms
from jaxrel._structural.surrogate_pool import BAND, Pool, log_density
from jaxrel.kernels.structural.multistart import ray_length
from jaxrel.kernels.structural.sampling import Mixture
from jaxrel.kernels.structural.surface import ModelParams
from jaxrel.problems.box_context import far_out

_POOL, _CANDIDATES, _MOST_POOLS = 4096, 256, 256
_MOST_POINTS = 1000  # as the work grows with their cube
_RECENT = 24  # the predictions by which the surrogate's confidence is judged
_OVERCONFIDENT = 3.0
_SPOT_CHECKS, _MOST_AXES = 6, 30
_STEP, _BEHIND = 0.1, 0.3  # of differences, and past a tangent plane, in standard deviations
_OUTLYING = 10  # times the usual size of g
_ONE_THREAD = blas.OneThread()


def _spread_out(candidates: np.ndarray, taken: np.ndarray, count: int) -> np.ndarray:
    """Each next point is the candidate furthest from all before it."""
    gaps = np.min([((candidates - u) ** 2).sum(axis=1) for u in taken], axis=0)
    chosen = []
    for _ in range(min(count, len(candidates))):
        chosen.append(candidates[gaps.argmax()])
        gaps = np.minimum(gaps, ((candidates - chosen[-1]) ** 2).sum(axis=1))
    return np.reshape(chosen, (-1, candidates.shape[1]))


def _level_off(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Level off beyond the bounds. A few huge values would drown the signs of all the others."""
    with np.errstate(all="ignore"):
        levelled = np.copysign(bounds * (2 - bounds / np.abs(values)), values)
    return np.where(np.abs(values) > bounds, levelled, values)


class _Learner:
    """The surrogate of one entry, the points that it is fitted to, and the mixture that samples it."""

    def __init__(
        self, programs: SamplingPrograms, params: ModelParams, budget: int, stream: int
    ) -> None:
        self._programs = programs
        self._params = params
        self._dim = programs.model.space.dim
        self._random = np.random.default_rng([int(programs.key), stream])
        self.budget = min(budget, _MOST_POINTS)
        self.calls = 0
        self._u, self._values = np.zeros((0, self._dim)), np.zeros((0, 0))
        self._processes: list[kriging.Kriging] = []  # one for each mode
        self._tuned_at = 0  # how many points there were when the hyperparameters were last fitted
        self.band = BAND  # half the band of confidence, in the surrogate's standard deviations
        self._value_limits = np.full(1, np.inf)  # beyond these, each mode's values are levelled off
        self._probes = 0
        self.hidden = 0.0  # about the probability of the modes that the surrogate cannot follow
        self._refuted = 0  # how many spot checks in a row found the surrogate wrong
        self._scaled_errors: list[
            float
        ] = []  # its errors at new points, over those that it expected
        spreads = np.sqrt(1 + np.array([0, 9, 30, 80]) / self._dim)[:, None] * np.ones(self._dim)
        self._guards = self._mixture = Mixture(
            np.array([0.3, 0.3, 0.25, 0.15]), 0 * spreads, spreads
        )

    @property
    def left(self) -> int:
        return self.budget - self.calls

    @property
    def overconfidence(self) -> float:
        """By what factor its recent errors were larger than it expected. One outlier counts little."""
        recent = np.sort(self._scaled_errors[-_RECENT:])[:-1]
        return max(float(np.sqrt(np.mean(recent**2))), 1.0) if len(recent) else 1.0

    @property
    def saw_a_cliff(self) -> bool:
        """Whether g has failed by a hundred times its usual size."""
        return bool((self._values < -1.9 * self._value_limits).any())

    def _batch_size(self, count: int) -> int:
        """Round a number of calls up so as to keep all workers busy, within the budget."""
        return min(count + -count % self._programs.workers, self.left)

    def _g(self, u: np.ndarray) -> np.ndarray:
        self.calls += len(u)
        with _ONE_THREAD.lifted():
            return self._programs.values(self._params, u)

    def _levelled_g(self, u: np.ndarray) -> np.ndarray:
        return _level_off(self._g(u), self._value_limits)

    def _system(self, modes: np.ndarray) -> np.ndarray:
        circuit = self._programs.model.circuit
        return modes[0] if circuit is None else circuit.margin(np, modes)

    def _directions(self, count: int) -> np.ndarray:
        drawn = self._random.normal(size=(count, self._dim))
        return drawn / np.linalg.norm(drawn, axis=1, keepdims=True)

    def begin(self) -> bool:
        """Spread some points over a ball. Return whether g was defined at enough of them."""
        count = self._batch_size(max(12, min(2 * self._dim + 4, self._dim + 30)))
        radii = math.sqrt(self._dim + 16) * self._random.random((50 * count, 1)) ** (1 / self._dim)
        origin = np.zeros((1, self._dim))
        u = np.vstack(
            [origin, _spread_out(radii * self._directions(len(radii)), origin, count - 1)]
        )
        self._u = u
        self._values = self._levelled_g(u)
        defined = bool(np.isfinite(self._values).sum(axis=0).min() >= 3)
        if defined:
            usual = np.nanmedian(np.abs(self._values), axis=0)
            self._value_limits = np.where(usual > 0, _OUTLYING * usual, np.inf)
            self._values = _level_off(self._values, self._value_limits)
            self._fit()
        return defined

    def _fit(self) -> None:
        tunes = len(self._u) >= 1.1 * self._tuned_at or self._scaled_errors[-1] > 5
        self._tuned_at = len(self._u) if tunes else self._tuned_at
        earlier = self._processes
        self._processes = []
        for mode, values in enumerate(self._values.T):
            defined = ~np.isnan(values)
            size = np.abs(values[np.isfinite(values)]).max() or 1
            u = self._u[defined]
            values = values[defined].clip(-size, size)
            hyperparameters = earlier[mode].hyperparameters if earlier else None
            if tunes or hyperparameters is None:
                hyperparameters = kriging.fit_hyperparameters(u, values, hyperparameters)
            self._processes.append(kriging.Kriging(hyperparameters, u, values))

    def _learn(self, u: np.ndarray, values: np.ndarray) -> None:
        means, spreads = np.swapaxes([process.predict(u) for process in self._processes], 0, 1)
        spreads = np.hypot(spreads, [[process.noise] for process in self._processes])
        errors = np.abs(values.T - means) / spreads
        errors = errors[self._predicted_margin(u)[1], np.arange(len(u))]
        self._scaled_errors += np.nan_to_num(errors, posinf=1e3).tolist()
        self._u = np.vstack([self._u, u])
        self._values = np.vstack([self._values, values])
        self._fit()

    def _predicted_margin(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The system's margin and the mode that decides it. Ratios of like units need no scaling."""
        modes = np.array([np.divide(*process.predict(u)) for process in self._processes])
        margin = self._system(modes)
        return margin / self.overconfidence, (modes == margin).argmax(axis=0)

    def _pf_with_noise(self, pool: Pool) -> float:
        """pf if g scatters about the surrogate by as much as the fit has put down to noise."""
        modes = np.array([p.mean(pool.u) / p.noise for p in self._processes])
        failing = special.ndtr(-self._system(modes)) * ~self._is_undefined(pool.u)
        return float(np.exp(pool.log_weights) @ failing)

    def _is_undefined(self, u: np.ndarray) -> np.ndarray:
        """Whether g was NaN at the nearest point at which it was called."""
        if not (failed := np.isnan(self._values).sum(axis=1) > 0).any():
            return np.zeros(len(u), bool)
        return failed[((self._u**2).sum(axis=1) - 2 * u @ self._u.T).argmin(axis=1)]

    def pool(self) -> Pool:
        shares, means, spreads = self._mixture
        which = self._random.choice(len(shares), _POOL, p=shares)
        u = means[which] + spreads[which] * self._random.normal(size=(_POOL, self._dim))
        margin, governing = self._predicted_margin(u)
        margin = np.where(self._is_undefined(u), 1e3, margin)
        return Pool(u, -log_density(self._mixture, u), margin, governing)

    def _resample(self, log_weights: np.ndarray) -> np.ndarray:
        """Distinct rows, with chances by their weights."""
        return np.argsort(self._random.gumbel(size=len(log_weights)) + log_weights)[-_CANDIDATES:]

    def follow(self, pool: Pool) -> None:
        """Move the mixture to where the surrogate may fail."""
        logs = pool.log_weights + special.log_ndtr(-pool.margin)
        rows = self._resample(logs)
        fitted = proposal.around_samples(pool.u[rows[-_CANDIDATES // 2 :]])
        likely = logs > logs.max() - 12
        fitted = proposal.refit(fitted, pool.u[likely], logs[likely])
        self._mixture = proposal.blend((0.7, fitted), (0.3, self._guards))

    def refine(self, pool: Pool) -> None:
        """Call g where its value would say most about all the samples that may be misjudged."""
        rows = self._resample(pool.log_weights + special.log_ndtr(-np.abs(pool.margin)))
        rows = rows[~self._is_undefined(pool.u[rows])] if (pool.margin < 1e3).any() else rows
        u = pool.u[rows]
        governing = pool.governing[rows]
        chosen: list[int] = []
        tables = {mode: self._processes[mode].covariance(u) for mode in set(governing.tolist())}
        before = {mode: np.abs(np.diag(table)) for mode, table in tables.items()}
        # Errors that are not all of one sign partly cancel in pf. Only part of that is counted on.
        alike = [
            (tables[m] / np.sqrt(np.outer(v, v)))[np.ix_(governing == m, governing == m)].mean()
            for m, v in before.items()
        ]
        self.band = BAND * min(max(2 * max(*alike, 0) ** 0.5, 0.5), 1)
        for _ in range(min(self._batch_size(1 + len(self._u) // 50), len(u))):
            gains = np.zeros(len(u))
            for mode, table in tables.items():
                own = governing == mode
                gains += (table[:, own] ** 2 / before[mode][own]).sum(1) / (
                    np.abs(np.diag(table)) + 1e-9 * before[mode]
                )
            gains[chosen] = -1
            best = int(gains.argmax())
            chosen.append(best)
            for table in tables.values():
                table -= np.outer(table[best], table[best]) / max(table[best, best], 1e-300)
        self._learn(u[chosen], self._levelled_g(u[chosen]))

    def probe(self, pf: float) -> bool:
        """Call g far from all points so far, where it should be safe. Return whether all is well."""
        beta = max(-special.ndtri(min(max(pf, 1e-300), 0.5)), 1)
        radius = min(math.sqrt(special.chdtri(self._dim, max(pf, 1e-20) / 50)), 14 + self._dim**0.5)
        radius = (
            max(radius, float(ray_length(np, min(beta, 9), self._dim))) if self._dim > 2 else radius
        )
        axes = np.eye(self._dim)[: 0 if self._probes else _MOST_AXES]
        axes, others = (
            radius * ways[self._predicted_margin(radius * ways)[0] > 0]
            for ways in (np.vstack([axes, -axes]), self._directions(_POOL // 2))
        )
        count = self._batch_size(len(axes) + min(self._dim + 6, 30))
        others = _spread_out(others, np.vstack([self._u, axes]), count - len(axes))
        self._probes += 1
        u = np.vstack([axes, others])[:count]
        if not len(u):
            return True
        with far_out():
            values = self._levelled_g(u)
            failed = self._system(values.T) <= 0
            deep = self._system((values / self._value_limits).T) < -2 / _OUTLYING
            unexpected = failed & (deep | (self._predicted_margin(u)[0] > 4))
            failures = [self._nearer_failure(point) for point in u[unexpected][:2]]
        chances = [special.ndtr(_BEHIND - np.linalg.norm(point)) for point, _ in failures]
        # No smooth surrogate follows a cliff, and one that tried would go wrong everywhere.
        if any(gradient_norm > self._value_limits.max() for _, gradient_norm in failures):
            self.hidden = max(chances) if max(chances) > pf / 1000 else 0.0
            return True
        missed = [
            point
            for (point, _), chance in zip(failures, chances, strict=True)
            if chance > pf / 20 and self._predicted_margin(point[None])[0] > 0
        ][: self.left]
        if missed:
            self._learn(np.array(missed), self._levelled_g(np.array(missed)))
        if failed.any():  # the rest lie where little probability is, and would only bend the fit
            self._learn(u[failed], values[failed])
        return not missed

    def _nearer_failure(self, u: np.ndarray) -> tuple[np.ndarray, float]:
        """Go from a failure to a nearer one by tangent planes, and give g's slope there."""

        def margins(points: np.ndarray) -> np.ndarray:
            return self._system(self._g(points).T)

        gradient_norm = 0.0
        while self.left > self._dim + 4:
            value, *beside = margins(np.vstack([u, u + _STEP * np.eye(self._dim)]))
            gradient = (np.array(beside) - value) / _STEP
            gradient_norm = float(np.linalg.norm(gradient))
            if not 0 < gradient_norm < math.inf:
                return u, math.inf
            aim = (
                -gradient
                / gradient_norm
                * (max((value - gradient @ u) / gradient_norm, 0) + _BEHIND)
            )
            trials = aim + np.array([[0], [0.3], [0.7]]) * (u - aim)
            nearer = trials[margins(trials) <= 0]
            if not len(nearer) or (gain := np.linalg.norm(u) - np.linalg.norm(nearer[0])) <= 0:
                break
            u = nearer[0]
            if gain < 0.5:
                break
        return u, gradient_norm

    def spot_check(self, pool: Pool) -> bool:
        """Call g at samples that are sure to fail, drawn as they weigh in pf. Return whether all did."""
        logs = np.where(pool.margin < -self.band, pool.log_weights, -np.inf)
        rows = self._resample(logs)[-self._batch_size(_SPOT_CHECKS) :]
        u = pool.u[rows[np.isfinite(logs[rows])]]
        if not len(u):
            return True
        values = self._levelled_g(u)
        self._learn(u, values)
        self._refuted = self._refuted + 1 if (self._system(values.T) > 0).any() else 0
        return not self._refuted

    def estimate(self, cov: float) -> Estimate:
        """Sample the surrogate until that adds little to the error ``cov``."""
        sums = np.zeros(3)
        squares = 0.0
        undefined = 0.0
        rough = 0.0
        count = 0
        for turn in range(_MOST_POOLS):
            pool = self.pool()
            draws = pool.draws(self.band)
            sums += draws.sum(axis=1)
            squares += draws[0] @ draws[0]
            count += _POOL
            undefined += np.exp(pool.log_weights) @ self._is_undefined(pool.u)
            rough += self._pf_with_noise(pool)
            scatter = (
                math.sqrt(max(squares / sums[0] / sums[0] - 1 / count, 0))
                if sums[0] > 1e-150
                else 0
            )
            if turn >= 3 and scatter <= max(cov, (sums[2] - sums[1]) / (sums[0] or 1) / 8) / 3:
                break
        pf, low, high = (sums / count).tolist()
        factor = math.exp(BAND * scatter)
        # What the fit took for noise may be g's own roughness, which adds failures or removes them.
        shift = rough / count - pf
        low = max(low + min(shift, 0), 0)
        high = high + max(shift, 0)
        error = math.hypot(scatter * pf, (high - low) / (2 * BAND))
        high = high * factor if pf else max(high, 3.7 / (0.3 * self._guards.shares[0]) / count)
        fits = self.overconfidence < _OVERCONFIDENT and abs(shift) <= max(0.1, cov) * (pf or 1)
        fits &= self._refuted < 2 and not self.hidden
        pf = pf + self.hidden
        high = high + 10 * self.hidden
        error = error + self.hidden
        return Estimate("active", 1, pf, error, low / factor, high, undefined / count, fits=fits)


@_ONE_THREAD.held()
def estimate_by_surrogate(
    programs: SamplingPrograms,
    params: ModelParams,
    cov: float,
    budget: int,
    stream: int,
    history: SamplingHistory,
) -> tuple[Estimate, int]:
    """The estimate and its calls. ``cov`` is 0 to spend the whole ``budget``."""
    learner = _Learner(programs, params, budget, stream)
    if not (budget and learner.begin()):
        undefined = float(learner.calls > 3)
        return Estimate("active", 1, math.nan, math.inf, 0, 1, undefined, False), learner.calls
    for _ in range(4):
        learner.follow(learner.pool())
    settled, probed, checked = 0, False, False
    while True:
        pool = learner.pool()
        learner.follow(pool)
        pf, low, high = pool.draws(learner.band).mean(axis=1)
        history.add(learner.calls, pool.estimate(learner.band))
        settled = settled + 1 if high - low <= 0.85 * 2 * BAND * cov * pf and cov else 0
        if settled >= 3 and learner.left and not probed:
            probed = learner.probe(pf)
            if learner.hidden:
                return learner.estimate(cov), learner.calls
            settled = settled if probed else 0
            continue
        if settled >= 3 and learner.left and not checked:
            checked = learner.spot_check(pool)
            settled = settled if checked else 0
            continue
        if settled >= 3 or not learner.left:
            estimate = learner.estimate(cov or 0.01)
            if estimate.cov <= cov or not estimate.value or not learner.left:
                break
        learner.refine(pool)
    if not checked and cov:  # it may lack a whole mode, or have made one up
        estimate = estimate._replace(steady=False)
        estimate = estimate._replace(low=0.0, fits=False) if learner.saw_a_cliff else estimate
    return estimate, learner.calls
