"""What a person waits for: a first call, a call after an edit, and a new script. All cores.

With ``--release PYTHON``, it alternates with the jaxrel that is installed for that interpreter.
"""

import argparse
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time

import timing

# How many times as fast as the release each should be.
TARGETS = {
    "optimize, first call": 1.5,
    "optimize, function edited": 8,
    "form, first call": 1.5,
    "form, function edited": 8,
    "form, distribution edited": 8,
    "failure_probability, function edited": 4,
    "form, new black box": 4,
}
NEW_SCRIPT_TARGET = 2.2


def optimize(constant):
    import jaxrel

    def rosenbrock(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (constant - x[:-1]) ** 2).sum()

    problem = jaxrel.Problem(rosenbrock, [-5] * 5, 5, lambda x: x @ x - 4)
    assert jaxrel.optimize(problem).best.feasible


def limit_state(constant, load="Gumbel", wrapped=lambda g: g):
    import jaxrel

    variables = {"R": jaxrel.LogNormal(10, 1), "T": jaxrel.Normal(1, 0.05)}
    variables["S"] = getattr(jaxrel, load)(4, 1)
    return jaxrel.LimitState(wrapped(lambda R, T, S: R * T - constant * S), variables)


def form(constant, load="Gumbel"):
    import jaxrel

    assert jaxrel.form(limit_state(constant, load)).converged


def sample(constant):
    import jaxrel

    assert jaxrel.failure_probability(limit_state(constant)).converged


def form_of_a_box(constant):
    import jaxrel

    assert jaxrel.form(limit_state(constant, wrapped=jaxrel.black_box)).converged


def seconds(work, *arguments):
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def edited(work, constants):
    return statistics.median(seconds(work, constant) for constant in constants)


def optimising():
    return {
        "optimize, first call": seconds(optimize, 1.0),
        "optimize, function edited": edited(optimize, (1.1, 1.2, 1.3)),
        "optimize, again": edited(optimize, [1.3] * 3),
    }


def analysing():
    times = {
        "form, first call": seconds(form, 1.0),
        "form, function edited": edited(form, (1.01, 1.02, 1.03)),
        "form, distribution edited": statistics.median(
            seconds(form, 1.0, load) for load in ("LogNormal", "Weibull", "Normal")
        ),
    }
    sample(0.91)
    times["failure_probability, function edited"] = edited(sample, (0.92, 0.93, 0.94))
    form_of_a_box(1.0)
    return times | {"form, new black box": edited(form_of_a_box, (1.1, 1.2, 1.3))}


def process(python, cache, *arguments):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    return subprocess.check_output(
        [python, *arguments], env=environment | {"JAXREL_CACHE_DIR": cache}
    )


def in_one_process(pythons, repeats):
    for session in ("optimising", "analysing"):
        rounds = {python: [] for python in pythons}
        for _, python in itertools.product(range(repeats), pythons):
            with tempfile.TemporaryDirectory() as cache:
                rounds[python].append(
                    json.loads(process(python, cache, __file__, "--child", session))
                )
        for name in rounds[pythons[0]][0]:
            ours, *others = ([times[name] for times in rounds[python]] for python in pythons)
            median = statistics.median(ours)
            print(f"{name}: {median:.2f} s ({min(ours):.2f} to {max(ours):.2f})", flush=True)
            for other in map(statistics.median, others):
                what = f"times as fast as the release, at {other:.2f} s"
                timing.verdict(what, other / median, TARGETS.get(name, 1))


def in_new_scripts(repeats):
    """Each script has a function of its own, and finds the solver in the disk cache."""
    for work in ("optimize", "form"):
        with tempfile.TemporaryDirectory() as cache:
            script = sys.executable, cache, __file__, "--child", work, "--constant"
            process(*script, "1")
            pairs = [
                (
                    seconds(process, *script, f"{1.01 + k / 100}"),
                    seconds(process, sys.executable, cache, "-c", "import jax"),
                )
                for k in range(2 * repeats + 1)
            ]
        whole, bare = map(statistics.median, zip(*pairs, strict=True))
        print(f"{work}, new script: {whole:.2f} s. Importing JAX takes {bare:.2f} s")
        timing.verdict("times the import of JAX", whole / bare, NEW_SCRIPT_TARGET, at_least=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", metavar="PYTHON", help="an interpreter to compare with")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    parser.add_argument("--constant", type=float, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.constant:
        globals()[options.child](options.constant)
    elif options.child:
        import jax  # noqa: F401  its import is not timed

        print(json.dumps(globals()[options.child]()))
    else:
        in_one_process([sys.executable, *filter(None, [options.release])], options.repeats)
        in_new_scripts(options.repeats)


if __name__ == "__main__":
    main()
