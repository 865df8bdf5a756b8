"""The study that each release stored for `tests/data`. `python stored_study.py FOLDER` stores it."""

import sys

import jax.numpy as jnp

import jaxrel


def plateau(centre=1.0, offset=2.0):
    def objective(x):
        return jnp.where(x[0] < -3, 1e20, ((x - centre) ** 2).sum() + offset)

    return jaxrel.Problem(objective, [-5, -5], 5)


def boxed(centre=1.0):
    def profit(x):
        return 7 - float(((x - centre) ** 2).sum())

    return jaxrel.Problem(jaxrel.black_box(profit), [-5, -5], 5, maximize=True)


def run(out, runs=3, **changed):
    problems = {"plateau": plateau(), "box": boxed()} | changed
    options = {"evaluations": 200, "population": 10, "history": 6, "diversity": True}
    return jaxrel.run_study(problems, ["de"], runs=runs, out=out, **options)


if __name__ == "__main__":
    run(sys.argv[1]).table.to_csv(f"{sys.argv[1]}/table.csv", index=False)
