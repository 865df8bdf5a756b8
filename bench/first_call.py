"""The first `form` and `failure_probability` of a process, with no disk cache. All cores.

With ``--release PYTHON``, it alternates with the jaxrel that is installed for that interpreter.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time

import timing

TARGET = 1.5


def beam(j, jnp):
    variables = {
        "fy": j.LogNormal(390, 27),
        "W": j.Normal(9e5, 3.6e4),
        "dead": j.Normal(14, 1.4),
        "live": j.Gumbel(12, 3),
    }
    return j.LimitState(
        lambda fy, W, dead, live: fy - (dead + live) * 8e6 / W, variables, {("dead", "live"): 0.3}
    )


def footing(j, jnp):
    def g(cohesion, friction, weight, load, width):
        slope = jnp.tan(jnp.radians(friction))
        nq = jnp.exp(jnp.pi * slope) * jnp.tan(jnp.radians(45 + friction / 2)) ** 2
        bearing = cohesion * (nq - 1) / slope + weight * (nq + width * (nq - 1) * slope)
        return bearing * width - load

    variables = {
        "cohesion": j.Gamma(12, 4),
        "friction": j.Beta(30, 2.5, lower=20, upper=42),
        "weight": j.Normal(18, 1),
        "load": j.Gumbel(520, 90),
        "width": j.TruncatedNormal(2, 0.05, lower=1.85),
    }
    return j.LimitState(g, variables, {("cohesion", "friction"): -0.3})


def shaft(j, jnp):
    def g(strength, d, force, arm, torque, wear, error):
        stress = 32 / (jnp.pi * (d - wear) ** 3) * jnp.hypot(force * arm / 4, torque)
        return strength - error * stress

    variables = {
        "strength": j.Weibull(110, 8),
        "d": j.Normal(39, 0.1),
        "force": j.Gumbel(1500, 350),
        "arm": j.Uniform(390, 410),
        "torque": j.Gamma(2.5e5, 3.5e4),
        "wear": j.Exponential(0.2),
        "error": j.LogNormal(1, 0.05),
    }
    return j.LimitState(g, variables)


def frame(j, jnp):
    def g(m1, m2, m3, m4, m5, wind, dead, live, height, span):
        sway = m1 + m2 + m4 + m5 - height * wind
        both = m1 + 2 * m3 + 2 * m4 + m5 - height * wind - span * (dead + live)
        return jnp.minimum(sway, both)

    variables = {f"m{k}": j.LogNormal(135, 13.5) for k in range(1, 6)}
    variables |= {"wind": j.Gumbel(50, 12), "dead": j.Normal(25, 2.5), "live": j.Weibull(15, 5)}
    return j.LimitState(g, variables | {"height": j.Normal(5, 0.05), "span": j.Normal(5, 0.05)})


def tube(j, jnp):
    def g(strength, t, d, force, torque, angle, arm):
        inertia = jnp.pi / 64 * (d**4 - (d - 2 * t) ** 4)
        stress = force * (jnp.sin(angle) / (jnp.pi * t * (d - t)) + arm * d / 2 / inertia)
        return strength - jnp.sqrt(stress**2 + 3 * (torque * d / 4 / inertia) ** 2)

    variables = {
        "strength": j.LogNormal(220, 22),
        "t": j.Normal(5, 0.1),
        "d": j.Normal(42, 0.5),
        "force": j.Gumbel(4500, 500),
        "torque": j.Normal(9e4, 9e3),
    }
    return j.LimitState(g, variables | {"angle": j.Interval(0, 0.2), "arm": j.Interval(115, 125)})


def rp8(j, jnp):
    return j.problems.get("structural/rp8")


MODELS = {model.__name__: model for model in (beam, footing, shaft, frame, tube, rp8)}


def first_call(name):
    """From stating the model to both answers. The imports are left out."""
    import jax.numpy as jnp

    import jaxrel

    began, used = time.perf_counter(), time.process_time()
    model = MODELS[name](jaxrel, jnp)
    first, sampled = jaxrel.form(model), jaxrel.failure_probability(model)
    if not (first.converged and sampled.converged):
        sys.exit(f"{name}: {first.message} {sampled.message}")
    seconds, cpu = time.perf_counter() - began, time.process_time() - used
    return {"seconds": seconds, "cpu": cpu, "beta": first.beta, "pf": sampled.pf}


def fresh_process(python, name):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    if python != sys.executable:
        environment.pop("PYTHONPATH", None)
    command = [python, __file__, "--child", name]
    return json.loads(subprocess.check_output(command, env=environment | {"JAXREL_CACHE_DIR": ""}))


def compared(name, pythons, repeats):
    """Print the figures of each interpreter, and return their median seconds."""
    rounds = [[fresh_process(python, name) for python in pythons.values()] for _ in range(repeats)]
    medians = []
    for label, results in zip(pythons, zip(*rounds, strict=True), strict=True):
        seconds, last = [result["seconds"] for result in results], results[-1]
        medians.append(statistics.median(seconds))
        spread = f"{min(seconds):.2f} - {max(seconds):.2f}"
        cpu = statistics.median(result["cpu"] for result in results)
        figures = f"{medians[-1]:>9.2f}{spread:>16}{cpu:>8.2f}{last['beta']:>11.6f}"
        print(f"  {name + ', ' + label:<20}{figures}{last['pf']:>11.3e}", flush=True)
    return medians


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    parser.add_argument("--release", metavar="PYTHON", help="an interpreter to compare with")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(first_call(options.child)))
        return
    pythons = {"now": sys.executable} | ({"release": options.release} if options.release else {})
    print(f"  {'':<20}{'seconds':>9}{'range':>16}{'CPU s':>8}{'beta':>11}{'pf':>11}")
    medians = {name: compared(name, pythons, options.repeats) for name in options.models}
    for name, (now, release) in medians.items() if options.release else ():
        timing.verdict(f"{name}, times as fast as the release", release / now, TARGET)


if __name__ == "__main__":
    main()
