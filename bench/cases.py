"""A sweep of 10,000 cases beside 10,000 runs of one case, per evaluation, on all cores."""

import numpy as np
import timing

import jaxrel

COUNT = 10_000
LOADS, CAPS = np.random.default_rng(0).uniform([1, 0.5], [9, 7], (COUNT, 2)).T


def two_bars(load, cap):
    return jaxrel.Problem(
        lambda x: x[0] ** 2 + 2 * x[1] ** 2, [0, 0], [cap, 10], lambda x: load - x.sum()
    )


def quality(result, loads, caps):
    first = np.minimum(2 * loads / 3, caps)
    errors = abs(result.value.ravel() / (first**2 + 2 * (loads - first) ** 2) - 1)
    text = f"relative error: median {np.median(errors):.0e}, worst {errors.max():.0e}"
    return int(result.evaluations.sum()), text


def contest(algorithm, evaluations):
    options = {"evaluations": evaluations, "history": 16, "progress": False}
    one = two_bars(3.0, 5.0)

    def runs():
        return quality(jaxrel.optimize(one, algorithm, runs=COUNT, **options), 3.0, 5.0)

    def cases():
        columns = {"load": LOADS, "cap": CAPS}
        return quality(jaxrel.sweep(two_bars, columns, algorithm, **options), LOADS, CAPS)

    contestants = {"runs of one case": timing.timed(runs), "cases": timing.timed(cases)}
    title = f"{algorithm}, {evaluations:,} evaluations a run"
    timing.race(title, "evaluation", contestants, repeats=1)
    # The machine's speed drifts, so each ratio is of two neighbouring measurements.
    pairs = [[run() for run in contestants.values()] for _ in range(9)]
    ratios = [(apart[0] / apart[1]) / (alike[0] / alike[1]) for alike, apart in pairs]
    what = f"cases over runs, median of ratios from {min(ratios):.2f} to {max(ratios):.2f}"
    timing.verdict(what, np.median(ratios), 1.3, at_least=False)


if __name__ == "__main__":
    for algorithm, evaluations in (("de", 1000), ("de", 5000), ("hssatlbo", 5000), ("auto", 2000)):
        contest(algorithm, evaluations)
