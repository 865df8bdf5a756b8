"""Our measurement of each figure that Kundu, Deepmala and Jain (2022) print."""

import decimal
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import scipy

import jaxrel
from jaxrel._papers import verdicts
from jaxrel._papers.reproduction import run_values
from jaxrel._papers.verdicts import (
    DATA,
    OWN,
    RIVALS,
    Finding,
    Measurement,
    PrintedTable,
    Statistic,
    bootstrap,
    bootstrap_each,
    exact,
)
from jaxrel._study.data import diversity_of_runs
from jaxrel.problems.systems.redundancy import Redundancy

PROPOSED, UNROUNDED = "HSSATLBO", "HSSATLBO, unrounded"
RUNS = 30
_UNSTATED = "how constraints are handled"
_CORRECTIONS = {"bridge": "bridge term", "overspeed": "up to 10 copies", PROPOSED: "Eq. 21"}
_STATISTICS: dict[str, Statistic] = {
    "mean": lambda runs: np.mean(runs, axis=-1),
    "std": lambda runs: np.std(runs, axis=-1, ddof=1),
    "median": lambda runs: np.median(runs, axis=-1),
}


def _finding(
    study: jaxrel.Study,
    problem: str,
    item: str,
    estimate: Measurement,
    *who: str,
    bounded: bool = False,
) -> Finding:
    """``who`` are the algorithms whose runs it needs. A ``bounded`` one cannot exceed the optimum."""
    is_own = set(who) == {PROPOSED}
    return Finding(
        problem,
        item,
        estimate,
        optimum=study.problems.best_known[problem] if bounded else np.nan,
        beats=1 if bounded else 0,
        correction=", ".join(_CORRECTIONS[key] for key in (problem, *who) if key in _CORRECTIONS),
        missing=_UNSTATED if is_own else f"{_UNSTATED}, and the rivals' code",
        subject=OWN if is_own else RIVALS,
    )


def _system(name: str) -> Redundancy:
    problem = jaxrel.problems.get(f"rrap/{name}")
    assert isinstance(problem, Redundancy)
    return problem


def _excess(problem: jaxrel.Problem, x: np.ndarray) -> np.ndarray:
    """How far a design exceeds each limit."""
    assert problem.constraints is not None
    return np.asarray(problem.constraints(x))


def _rounded_values(study: jaxrel.Study, problem: str, names: Iterable[str]) -> np.ndarray:
    """Rounded, so that runs which reach one design tie."""
    return np.array([run_values(study, problem, name) for name in names]).round(14)


def _best_of(study: jaxrel.Study, problem: str, name: str) -> Measurement:
    return verdicts.best_of(
        run_values(study, problem, name), RUNS, study.problems.best_known[problem]
    )


def best_designs(studies: list[jaxrel.Study]) -> Iterator[dict[str, object]]:
    for study in studies:
        for problem in study.problems.index:
            stated = _system(problem)
            for name in study.algorithms:
                values = run_values(study, problem, name)
                x = study.points(problem, name)[values.argmax()]
                parts = {
                    "copies": x[stated.integer],
                    "r": x[~stated.integer],
                    "slacks": 0 - _excess(stated, x),
                }
                texts = {
                    key: " ".join(f"{v:.{6 if key == 'slacks' else 9}g}" for v in part)
                    for key, part in parts.items()
                }
                gap = stated.best_known - values.max()
                yield {
                    "problem": problem,
                    "algorithm": name,
                    "reliability": values.max(),
                    "short by": gap,
                    **texts,
                }


def best_values_and_slacks(
    studies: list[jaxrel.Study], designs: Mapping[str, Mapping[str, list[str]]]
) -> Iterator[Finding]:
    """Our best value, and the slacks of the printed design as our model gives them."""
    for study in studies:
        for problem in study.problems.index:
            best = _best_of(study, problem, PROPOSED)
            yield _finding(study, problem, "reliability", best, PROPOSED, bounded=True)
            stated = _system(problem)
            design = designs[problem]
            x = np.array([*design["r"], *design["n"]], float)
            # A printed reliability is uncertain by half of its last digit, and so is the slack.
            digits = [
                0.5 * 10.0 ** int(decimal.Decimal(r).as_tuple().exponent) for r in design["r"]
            ]
            excess = _excess(stated, x)
            tolerance = np.abs(_excess(stated, x + np.pad(digits, (0, len(design["n"])))) - excess)
            for name, over, doubt in zip(
                stated.constraint_names or (), excess, tolerance.tolist(), strict=True
            ):
                slack = exact(0 - over, doubt + 1e-15 * stated.limits[name])
                yield Finding(problem, f"slack of {name}", slack, subject=DATA)


def improvement(study: jaxrel.Study, published: PrintedTable) -> Iterator[Finding]:
    for problem in filter(published.__contains__, study.problems.index):
        best = _best_of(study, problem, PROPOSED)
        for name, text in published[problem].items():
            finding = _finding(
                study,
                problem,
                name,
                Measurement(*(100 * (np.array(best) - float(text)) / (1 - float(text)))),
                PROPOSED,
            )
            gain = (study.problems.best_known[problem] - float(text)) / (1 - float(text))
            finding = finding._replace(optimum=100 * gain, repeats="it follows from the best value")
            if problem == "series-parallel-paper":
                finding = finding._replace(missing="the published values are for w5 = 4.5, not 3.5")
            yield finding


def variants(study: jaxrel.Study, names: list[str]) -> Iterator[Finding]:
    def mpi(runs: np.ndarray) -> np.ndarray:
        ours, theirs = runs.max(axis=-1).T
        return (ours - theirs) / (1 - theirs)

    for problem in study.problems.index:
        for name in names:
            both = _rounded_values(study, problem, (PROPOSED, name))
            yield _finding(
                study,
                problem,
                f"{name} best",
                _best_of(study, problem, name),
                name,
                bounded=True,
            )
            gain = _finding(study, problem, f"{name} MPI", bootstrap(mpi, both, RUNS), name)
            yield gain._replace(
                correction="a fraction, not %", repeats="it follows from two best values"
            )


def _ranks(study: jaxrel.Study, labels: Mapping[str, str], ties: str) -> Iterator[Finding]:
    """The ranks on each problem, their averages and the ranks of those. ``labels`` gives the paper's."""

    def on_each(runs: np.ndarray) -> np.ndarray:
        return scipy.stats.rankdata(-runs.mean(axis=-1).round(14), ties, axis=-1)

    def average(runs: np.ndarray) -> np.ndarray:
        return on_each(runs).mean(axis=-2)

    def overall(runs: np.ndarray) -> np.ndarray:
        return scipy.stats.rankdata(average(runs), ties, axis=-1)

    values = {problem: _rounded_values(study, problem, labels) for problem in study.problems.index}
    whole = np.array(list(values.values()))
    rows = [(problem, "rank", on_each, runs) for problem, runs in values.items()]
    rows += [("all", "average rank", average, whole), ("all", "ranking", overall, whole)]
    methods = dict.fromkeys(PROPOSED if label.startswith("PSP") else label for label in labels)
    for case, what, statistic, runs in rows:
        estimates = bootstrap_each(statistic, runs, RUNS)
        for name, estimate in zip(labels.values(), estimates, strict=True):
            within = Measurement(*np.clip(estimate, 1, len(labels)))
            finding = _finding(study, case, f"{name} {what}", within, *methods)
            yield finding._replace(repeats="it follows from the means")


def sensitivity(study: jaxrel.Study, labels: Mapping[str, str]) -> Iterator[Finding]:
    """``labels`` has the paper's name for each of our algorithms."""
    for problem in study.problems.index:
        for label, item in labels.items():
            mean = bootstrap(_STATISTICS["mean"], run_values(study, problem, label), RUNS)
            finding = _finding(study, problem, item, mean, PROPOSED, bounded=True)
            yield finding._replace(
                repeats="Table 19 judges these runs" if label == PROPOSED else ""
            )
    yield from _ranks(study, labels, "min")  # This table gives all that tie the best rank.


def diversity(study: jaxrel.Study) -> Iterator[Finding]:
    for problem in study.problems.index:
        for label in study.algorithms:
            name, _, choice = label.partition(", ")
            found = diversity_of_runs(study, problem, label)
            for what, runs in (("diversity", found.mean), ("exploration", found.exploration)):
                mean = bootstrap(_STATISTICS["mean"], runs, RUNS)
                yield _finding(study, problem, f"{name} {what}", mean, name)._replace(choice=choice)


def summary_statistics(study: jaxrel.Study, names: list[str]) -> Iterator[Finding]:
    for problem in study.problems.index:
        values = _rounded_values(study, problem, names)
        for row, name in enumerate(names):
            best = _best_of(study, problem, name)
            yield _finding(study, problem, f"{name} best", best, name, bounded=True)
            for what, statistic in _STATISTICS.items():
                estimate = bootstrap(statistic, values[row], RUNS)
                if what == "std":  # of equal values it is rounding noise, in the paper too
                    estimate = estimate._replace(
                        low=max(estimate.low - 1e-15, 0), high=estimate.high + 1e-15
                    )
                yield _finding(
                    study, problem, f"{name} {what}", estimate, name, bounded=what != "std"
                )
    yield from _ranks(study, {name: name for name in names}, "average")


def _signed_z(differences: np.ndarray) -> np.ndarray:
    """The signed-rank statistic in its normal form, for many samples at once."""
    zeros = (differences == 0).sum(axis=-1, keepdims=True)
    signed = np.sign(differences) * (scipy.stats.rankdata(np.abs(differences), axis=-1) - zeros)
    return np.nan_to_num(signed.sum(axis=-1) / np.sqrt((signed**2).sum(axis=-1)))


def wilcoxon(study: jaxrel.Study, names: list[str]) -> Iterator[Finding]:
    """The paper marks every comparison as a win, so only a range of wins is turned into p-values."""
    for problem in study.problems.index:
        for name in names:
            z = bootstrap(
                _signed_z, np.subtract(*_rounded_values(study, problem, (PROPOSED, name))), RUNS
            )
            p = 2 * scipy.special.ndtr(-np.array([z.value, z.high, z.low]))
            estimate = Measurement(
                min(p[0], 2 - p[0]), p[1] if z.high > 0 else np.nan, min(p[2], 1)
            )
            yield _finding(study, problem, name, estimate, PROPOSED, name)


def multiple_comparisons(
    study: jaxrel.Study, names: list[str], errata: Mapping[str, str]
) -> Iterator[Finding]:
    def gaps(runs: np.ndarray) -> np.ndarray:
        ranks = scipy.stats.rankdata(runs.reshape(len(runs), -1), axis=1).reshape(runs.shape)
        # Mean ranks grow with the number of runs, so they are put on the paper's scale.
        means = ranks.mean(axis=-1) * RUNS / runs.shape[-1]
        return means[:, :1] - means[:, 1:]

    for problem in study.problems.index:
        found = bootstrap_each(gaps, _rounded_values(study, problem, (PROPOSED, *names)), RUNS)
        for name, estimate in zip(names, found, strict=True):
            finding = _finding(study, problem, name, estimate, PROPOSED, name)
            yield finding._replace(erratum=errata.get(name, ""))


def marking_repeats(
    findings: Iterable[Finding], earlier: Iterable[PrintedTable]
) -> Iterator[Finding]:
    """Leave uncounted each figure that one of the ``earlier`` tables has too."""
    seen = {(case, item) for table in earlier for case, items in table.items() for item in items}
    seen |= {(case, f"{PROPOSED} best") for case, item in seen if item == "reliability"}
    for finding in findings:
        is_repeated = (finding.case, finding.item) in seen and not finding.repeats
        yield finding._replace(repeats="an earlier table has it") if is_repeated else finding
