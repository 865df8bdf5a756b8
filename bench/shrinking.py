"""L-SHADE's time per counted evaluation against DE's, under a budget of evaluations, on one core."""

import timing

timing.use_one_core()

import jaxrel  # noqa: E402

# With no population, each algorithm has its own: 18 or 10 points for each variable.
WORK = [("rrap/series", None), ("rrap/series", 100), ("cec2017/f5", None), ("cec2017/f5", 30)]
WORK += [("cec2017/f30", None)]


def contestant(problem, algorithm, population):
    def work():
        runs = jaxrel.optimize(
            problem, algorithm, runs=32, population=population, evaluations=30_000, progress=False
        )
        return int(runs.evaluations.sum()), f"{runs.value.mean():.7g}"

    return timing.timed(work)


if __name__ == "__main__":
    for problem, population in WORK:
        contestants = {name: contestant(problem, name, population) for name in ("de", "lshade")}
        title = f"{problem}, population {population or 'by default'}"
        times = timing.race(title, "evaluation", contestants)
        timing.verdict("L-SHADE over DE", times["lshade"] / times["de"], 2.5, at_least=False)
