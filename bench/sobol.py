"""Sobol indices beside OpenTURNS at equal samples, on one core. Then how often the errors hold."""

import math

import timing

timing.use_one_core()

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import openturns as ot  # noqa: E402

import jaxrel  # noqa: E402

SAMPLES, SEEDS = 100_000, 200
ISHIGAMI = jaxrel.LimitState(
    lambda x1, x2, x3: jnp.sin(x1) * (1 + 0.1 * x3**4) + 7 * jnp.sin(x2) ** 2,
    dict.fromkeys(("x1", "x2", "x3"), jaxrel.Uniform(-math.pi, math.pi)),
)
TRUTH = {"first": [0.313905, 0.442411, 0], "total": [0.557589, 0.442411, 0.243684]}


def speed(title, state, text, marginals):
    """OpenTURNS has g as a symbolic function, which is its quickest form."""
    g = ot.SymbolicFunction(list(state.random_names), [text])
    joint = ot.JointDistribution(marginals)
    calls = SAMPLES * (state.dim + 2)

    def ours():
        table = jaxrel.sobol(state, SAMPLES)
        return table.attrs["calls"], f"total {table['total'].to_numpy().round(3)}"

    def theirs(with_errors):
        design = ot.SobolIndicesExperiment(joint, SAMPLES).generate()
        analysis = ot.SaltelliSensitivityAlgorithm(design, g(design), SAMPLES)
        analysis.getFirstOrderIndices()
        if with_errors:
            analysis.setUseAsymptoticDistribution(True)  # its quicker way, beside the bootstrap
            analysis.getFirstOrderIndicesInterval()
            analysis.getTotalOrderIndicesInterval()
        return calls, f"total {np.round(analysis.getTotalOrderIndices(), 3)}"

    contestants = {
        "jaxrel, with errors": timing.timed(ours),
        "OpenTURNS, no errors": timing.timed(lambda: theirs(False)),
        "OpenTURNS, with errors": timing.timed(lambda: theirs(True)),
    }
    own, bare, full = timing.race(title, "call", contestants).values()
    timing.verdict("against OpenTURNS without errors", bare / own, 5)
    timing.verdict("against OpenTURNS with errors", full / own, 5)


def coverage():
    print(f"\nIshigami: the share of {SEEDS} seeds with the truth within 1.96 errors")
    for samples in (1024, 65_536):
        tables = [jaxrel.sobol(ISHIGAMI, samples, seed) for seed in range(SEEDS)]
        for name, truth in TRUTH.items():
            held = [abs(table[name] - truth) <= 1.96 * table[f"{name}_error"] for table in tables]
            print(f"  {samples:>7,} samples, {name}: {np.mean(held, axis=0)}")


if __name__ == "__main__":
    text = "sin(x1) * (1 + 0.1 * x3^4) + 7 * sin(x2)^2"
    speed("Ishigami's function", ISHIGAMI, text, [ot.Uniform(-math.pi, math.pi)] * 3)
    rp8 = jaxrel.problems.get("structural/rp8")
    lognormals = [
        ot.LogNormalMuSigma(v.mean, v.std).getDistribution() for v in rp8.variables.values()
    ]
    speed("rp8", rp8, rp8.g.text, lognormals)
    coverage()
