"""Kundu, Deepmala and Jain (2022): HSSATLBO on redundancy allocation."""

import decimal
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import scipy

import jaxrel
from jaxrel._papers import claims, hssatlbo_rounding, verdicts
from jaxrel._papers.claims import Claim
from jaxrel._papers.reproduction import (
    Reproduction,
    Sections,
    frames_of,
    lazy_picture,
    plain_table,
    run_values,
    summary_table,
)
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
    describe_outcomes,
    exact,
    verdict_table,
)
from jaxrel._reports.page import PageItem
from jaxrel._reports.tables import ReportTable
from jaxrel._study.comparisons import wilcoxon_table
from jaxrel._study.data import diversity_of_runs
from jaxrel._study.report import pictures_by_problem
from jaxrel.problems.systems.redundancy import Redundancy

TITLE = "HSSATLBO: Kundu, Deepmala and Jain (2022)"
SETTINGS = (
    "Population 100, 300 iterations, 30 runs. The paper does not say how it handles constraints, and "
    "we rank feasible points first. No code was published. We chose our reading of HSSATLBO from about "
    "100 for its fit to these tables, so agreement with them is no independent evidence. It stores "
    "integers rounded. In the tables of figures its rivals do not, and they are our own versions."
)
_UNSTATED = "how constraints are handled"
_OUR_READING = "our reading of HSSATLBO, which we chose for its fit to the tables, and our handling of constraints"
_RUNS = 30
_PROPOSED = "HSSATLBO"
_PROBLEMS = ("series", "bridge", "series-parallel-paper", "overspeed", "convex", "mixed-15")
_LARGE = tuple(f"large-{size}" for size in (36, 38, 40, 42, 50))
_RIVALS = ("SSA", "TLBO", "ABC", "NNA", "HHO", "SMA", "SCA")
_VARIANTS = ("SSA", "LSSA", "CSSA", "GSSA")
_PSP = ((0.05, 0.95), (0.1, 0.9), (0.2, 0.9), (0.3, 0.9), (0.4, 0.9))
_CORRECTIONS = {"bridge": "bridge term", "overspeed": "up to 10 copies", _PROPOSED: "Eq. 21"}
# What HSSATLBO spends on average: 100 + 300·100·(2 - the mean PSP).
_LSHADE = {"L-SHADE": {"name": "lshade", "evaluations": 43_700}}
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
    is_own = set(who) == {_PROPOSED}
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
        run_values(study, problem, name), _RUNS, study.problems.best_known[problem]
    )


def _best_designs(studies: list[jaxrel.Study]) -> Iterator[dict[str, object]]:
    for study in studies:
        for problem in study.problems.index:
            stated = _system(problem)
            for name in (
                name for name in study.algorithms if name in (_PROPOSED, *_VARIANTS, "L-SHADE")
            ):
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


def _best_values_and_slacks(
    studies: list[jaxrel.Study], designs: Mapping[str, Mapping[str, list[str]]]
) -> Iterator[Finding]:
    """Our best value, and the slacks of the printed design as our model gives them."""
    for study in studies:
        for problem in study.problems.index:
            best = _best_of(study, problem, _PROPOSED)
            yield _finding(study, problem, "reliability", best, _PROPOSED, bounded=True)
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


def _improvement(study: jaxrel.Study, published: PrintedTable) -> Iterator[Finding]:
    for problem in filter(published.__contains__, study.problems.index):
        best = _best_of(study, problem, _PROPOSED)
        for name, text in published[problem].items():
            finding = _finding(
                study,
                problem,
                name,
                Measurement(*(100 * (np.array(best) - float(text)) / (1 - float(text)))),
                _PROPOSED,
            )
            gain = (study.problems.best_known[problem] - float(text)) / (1 - float(text))
            finding = finding._replace(optimum=100 * gain)
            if problem == "series-parallel-paper":
                finding = finding._replace(missing="the published values are for w5 = 4.5, not 3.5")
            yield finding


def _variants(study: jaxrel.Study, names: list[str]) -> Iterator[Finding]:
    def mpi(runs: np.ndarray) -> np.ndarray:
        ours, theirs = runs.max(axis=-1).T
        return (ours - theirs) / (1 - theirs)

    for problem in study.problems.index:
        for name in names:
            both = _rounded_values(study, problem, (_PROPOSED, name))
            yield _finding(
                study,
                problem,
                f"{name} best",
                _best_of(study, problem, name),
                name,
                bounded=True,
            )
            gain = _finding(study, problem, f"{name} MPI", bootstrap(mpi, both, _RUNS), name)
            yield gain._replace(correction="a fraction, not %")


def _sensitivity(study: jaxrel.Study, labels: dict[str, str]) -> Iterator[Finding]:
    for problem in study.problems.index:
        for item, label in labels.items():
            mean = bootstrap(_STATISTICS["mean"], run_values(study, problem, label), _RUNS)
            yield _finding(study, problem, item, mean, _PROPOSED, bounded=True)


def _diversity(study: jaxrel.Study, names: list[str]) -> Iterator[Finding]:
    for problem in study.problems.index:
        for name in names:
            means, shares, _ = diversity_of_runs(study, problem, name)
            for what, runs in (("diversity", means), ("exploration", shares)):
                yield _finding(
                    study,
                    problem,
                    f"{name} {what}",
                    bootstrap(_STATISTICS["mean"], runs, _RUNS),
                    name,
                )


def _summary_statistics(study: jaxrel.Study, names: list[str]) -> Iterator[Finding]:
    for problem in study.problems.index:
        values = _rounded_values(study, problem, names)
        ranks = bootstrap_each(
            lambda runs: scipy.stats.rankdata(-runs.mean(axis=-1).round(14), axis=-1), values, _RUNS
        )
        for row, name in enumerate(names):
            best = _best_of(study, problem, name)
            yield _finding(study, problem, f"{name} best", best, name, bounded=True)
            for what, statistic in _STATISTICS.items():
                estimate = bootstrap(statistic, values[row], _RUNS)
                if what == "std":  # of equal values it is rounding noise, in the paper too
                    estimate = estimate._replace(
                        low=max(estimate.low - 1e-15, 0), high=estimate.high + 1e-15
                    )
                yield _finding(
                    study, problem, f"{name} {what}", estimate, name, bounded=what != "std"
                )
            yield _finding(
                study,
                problem,
                f"{name} rank",
                Measurement(*np.clip(ranks[row], 1, len(names))),
                *names,
            )


def _signed_z(differences: np.ndarray) -> np.ndarray:
    """The signed-rank statistic in its normal form, for many samples at once."""
    zeros = (differences == 0).sum(axis=-1, keepdims=True)
    signed = np.sign(differences) * (scipy.stats.rankdata(np.abs(differences), axis=-1) - zeros)
    return np.nan_to_num(signed.sum(axis=-1) / np.sqrt((signed**2).sum(axis=-1)))


def _wilcoxon(study: jaxrel.Study, names: list[str]) -> Iterator[Finding]:
    """The paper marks every comparison as a win, so only a range of wins is turned into p-values."""
    for problem in study.problems.index:
        for name in names:
            z = bootstrap(
                _signed_z, np.subtract(*_rounded_values(study, problem, (_PROPOSED, name))), _RUNS
            )
            p = 2 * scipy.special.ndtr(-np.array([z.value, z.high, z.low]))
            estimate = Measurement(
                min(p[0], 2 - p[0]), p[1] if z.high > 0 else np.nan, min(p[2], 1)
            )
            yield _finding(study, problem, name, estimate, _PROPOSED, name)


def _multiple_comparisons(study: jaxrel.Study, names: list[str]) -> Iterator[Finding]:
    def gaps(runs: np.ndarray) -> np.ndarray:
        ranks = scipy.stats.rankdata(runs.reshape(len(runs), -1), axis=1).reshape(runs.shape)
        # Mean ranks grow with the number of runs, so they are put on the paper's scale.
        means = ranks.mean(axis=-1) * _RUNS / runs.shape[-1]
        return means[:, :1] - means[:, 1:]

    for problem in study.problems.index:
        found = bootstrap_each(gaps, _rounded_values(study, problem, (_PROPOSED, *names)), _RUNS)
        for name, estimate in zip(names, found, strict=True):
            yield _finding(study, problem, name, estimate, _PROPOSED, name)


def _claims(sections: Sections, rounding: hssatlbo_rounding.RoundingComparison) -> list[PageItem]:
    frames = frames_of(sections)
    best, statistics = frames["table best"], frames["table 19"]
    means = statistics[statistics.figure.isin([f"{_PROPOSED} mean", f"{_PROPOSED} median"])]
    variants = frames["table 20"].query("figure.str.endswith(' rank')")
    ranks = variants.astype({"ours": float}).pivot(index="case", columns="figure", values="ours")
    first = ranks[f"{_PROPOSED} rank"] == ranks.min(axis=1)
    return [
        claims.claims_table(
            Claim(
                "HSSATLBO finds the best known designs (Tables 6-11).",
                f"{describe_outcomes(best[best.figure == 'reliability'])}.",
                _OUR_READING,
            ),
            Claim(
                "It ranks first among eight optimisers (Table 19).",
                rounding.finding(),
                "our versions of the rivals at equal iterations, which give TLBO 37% more evaluations",
            ),
            Claim(
                "It is reliable from run to run (the means and medians of Table 19).",
                f"{describe_outcomes(means)}.",
                _OUR_READING,
            ),
            Claim(
                "It improves on the salp swarm and its variants (Table 20).",
                f"It has or shares the best mean on {first.sum()} of {len(first)} problems.",
                "our versions of those, which store integers unrounded",
            ),
        ),
        lazy_picture("treated alike", rounding.picture),
    ]


def reproduce(reproduction: Reproduction) -> Sections:
    rivals, variants = reproduction.subset(_RIVALS), reproduction.subset(_VARIANTS)
    psp = {
        f"PSP {low} to {high}": {"name": _PROPOSED, "psp_min": low, "psp_max": high}
        for low, high in _PSP
    }
    labels = {label: _PROPOSED if label == "PSP 0.3 to 0.9" else label for label in psp}
    named = {name: {"name": name, "population": 100} for name in (_PROPOSED, *rivals, *variants)}
    named |= {
        label: stated | {"population": 100}
        for label, stated in psp.items()
        if labels[label] != _PROPOSED
    }
    main = reproduction.study(
        "main",
        {n: f"rrap/{n}" for n in reproduction.subset(_PROBLEMS)},
        named | _LSHADE | hssatlbo_rounding.extra_algorithms(rivals),
        diversity=True,
        runs=_RUNS,
        iterations=300,
    )
    studies = [main]
    if not reproduction.quick:
        studies.append(
            reproduction.study(
                "large",
                {n: f"rrap/{n}" for n in _LARGE},
                {_PROPOSED: named[_PROPOSED]} | _LSHADE,
                runs=_RUNS,
                iterations=300,
            )
        )
    printed = verdicts.load_printed("hssatlbo")

    def table(key: str, title: str, note: str, findings: Iterator[Finding]) -> ReportTable:
        return verdict_table(f"table {key}", title, note, printed[key], findings)

    compared = main.select(None, [_PROPOSED, *rivals, "L-SHADE"])
    salps = main.select(None, [_PROPOSED, *variants])
    wins = (
        "The paper has HSSATLBO win every comparison. Where it loses here, there is no range. These "
        "p-values are from the normal approximation, as the printed ones are."
    )
    ranks = "HSSATLBO's mean rank less the other's. Positive favours HSSATLBO."
    rounding = hssatlbo_rounding.RoundingComparison(main, rivals)
    sections: Sections = {
        "Treated alike": rounding.tables(),
        "Best designs": [
            table(
                "best",
                "Tables 6-11: best values and slacks",
                "A slack is that of the printed design, in our model.",
                _best_values_and_slacks(studies, printed["designs"]),
            ),
            table(
                "improvement",
                "Tables 6-9: improvement over published values",
                "The maximum possible improvement, in percent.",
                _improvement(main, printed["published"]),
            ),
            table(
                "variants",
                "Tables 12-16: the variants of SSA",
                "Cells that are illegible in our copy are left out.",
                _variants(main, variants),
            ),
            plain_table(
                "designs", "Our best designs", "", list(_best_designs(studies)), ["reliability"]
            ),
        ],
        "Sensitivity and diversity": [
            table("17", "Table 17: the mean for each range of PSP", "", _sensitivity(main, labels)),
            table(
                "18",
                "Table 18: diversity and exploration",
                "Exploration is in percent.",
                _diversity(main, [*variants, _PROPOSED]),
            ),
            *pictures_by_problem(salps, "diversity"),
        ],
        "Statistics": [
            table(
                "19",
                "Table 19: against other optimisers",
                "",
                _summary_statistics(main, [_PROPOSED, *rivals]),
            ),
            table(
                "20",
                "Table 20: against the variants of SSA",
                "",
                _summary_statistics(main, [_PROPOSED, *variants]),
            ),
            table(
                "21", "Table 21: Wilcoxon p-values, other optimisers", wins, _wilcoxon(main, rivals)
            ),
            table("22", "Table 22: Wilcoxon p-values, variants", wins, _wilcoxon(main, variants)),
            plain_table(
                "exact tests",
                "The comparisons of Tables 21 and 22, by the exact signed-rank test",
                "The outcome is HSSATLBO's, with Holm's correction within each problem.",
                wilcoxon_table(main.select(None, [_PROPOSED, *rivals, *variants]), _PROPOSED),
            ),
            table(
                "23",
                "Table 23: multiple comparisons, other optimisers",
                ranks,
                _multiple_comparisons(main, rivals),
            ),
            table(
                "24",
                "Table 24: multiple comparisons, variants",
                ranks,
                _multiple_comparisons(main, variants),
            ),
            *pictures_by_problem(compared, "convergence", "boxes"),
            *(
                lazy_picture(f"variants {name}", jaxrel.plots.convergence, salps, name)
                for name in main.problems.index
            ),
        ],
        "Which method to use": [
            summary_table(
                f"l-shade {number}",
                "HSSATLBO beside L-SHADE" + (", large systems" if number else ""),
                "At equal evaluations. jaxrel.allocate solves all of these outright.",
                study.select(None, [_PROPOSED, "L-SHADE"]),
            )
            for number, study in enumerate(studies)
        ],
    }
    return {claims.HEADING: _claims(sections, rounding)} | sections
