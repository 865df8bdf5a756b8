"""Each algorithm's time per evaluation against our own DE, and its compile time, on one core."""

import statistics
import sys

import timing

timing.use_one_core()

import jaxrel  # noqa: E402

WORK = {"rrap/series": (100, 300), "cec2017/f5": (30, 1000)}


def measure(problem, name):
    """Nanoseconds per evaluation, DE's just before it, and the seconds of compiling."""
    population, iterations = WORK[problem]
    iterations *= population if name == "hs" else 1  # its iteration is one evaluation

    def run(algorithm, iterations):
        runs = jaxrel.optimize(
            problem, algorithm, runs=16, population=population, iterations=iterations
        )
        return 1e9 * runs.run_seconds / runs.evaluations.sum(), runs.compile_seconds

    compiling = run(name, 1)[1]
    pairs = [(run(name, iterations)[0], run("de", WORK[problem][1])[0]) for _ in range(3)]
    return (
        statistics.median(p[0] for p in pairs),
        statistics.median(a / b for a, b in pairs),
        compiling,
    )


if __name__ == "__main__":
    names = sys.argv[1:] or [
        name for name in jaxrel.algorithms.names() if name not in ("auto", "ciaoa")
    ]
    print(
        f"{'':<10}"
        + "".join(f"{problem + ': ns':>18}{'over DE':>9}{'compile':>9}" for problem in WORK)
    )
    rows = {}
    for name in names:
        rows[name] = [measure(problem, name) for problem in WORK]
        print(
            f"{name:<10}" + "".join(f"{t:>18.0f}{r:>9.1f}{c:>9.2f}" for t, r, c in rows[name]),
            flush=True,
        )
    slow = [name for name, row in rows.items() if max(ratio for _, ratio, _ in row) > 3]
    print(f"  over 3 times DE on either problem: {', '.join(slow) or 'none'}")
    if "nna" in rows:
        timing.verdict("nna over DE on the series system", rows["nna"][0][1], 10, at_least=False)
    compiling = statistics.median(seconds for row in rows.values() for *_, seconds in row)
    timing.verdict("the median seconds of compiling", compiling, 1, at_least=False)
