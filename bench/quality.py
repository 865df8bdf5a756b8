"""How often ``auto`` finds the optimum, and its SQP polish beside one built from optax's L-BFGS."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import timing

import jaxrel


def gaps(problem, values):
    """Absolute for a reliability, and relative for a cost."""
    return problem.best_known - values if problem.maximize else values / problem.best_known - 1


def success_rates():
    print(f"{'100 runs of auto':<34}{'reached':>8}{'worst gap':>11}{'seconds':>9}")
    counts = []
    for name in jaxrel.problems.names():
        if name.startswith(("rrap/", "design/")) and name != "rrap/fyffe":
            runs = jaxrel.optimize(name, runs=100, evaluations=100_000, progress=False)
            gap = np.where(runs.feasible, gaps(runs.problem, runs.value), np.inf)
            counts.append((gap < (1e-10 if runs.problem.maximize else 1e-8)).sum())
            print(
                f"{name:<34}{counts[-1]:>8}{gap.max():>11.1e}{runs.run_seconds:>9.1f}", flush=True
            )
    timing.verdict("fewest runs that reached an optimum", min(counts), 95)


def augmented_lagrangian(problem, start, rounds=15, steps=100):
    """Return the last point, and the evaluations. A sine keeps L-BFGS inside the box."""

    def point(angles):
        return problem.lower + (problem.upper - problem.lower) * jnp.sin(angles) ** 2

    first = jnp.arcsin(jnp.sqrt((start - problem.lower) / (problem.upper - problem.lower)))
    units = jnp.abs(jax.jacrev(lambda a: problem.constraints(point(a)))(first)).max(axis=1) + 1e-9
    solver = optax.lbfgs()

    def outer(turn, carry):
        angles, prices, spent = carry
        weight = 10 * 2.0**turn

        def updated(angles):
            return jnp.maximum(prices + weight * problem.constraints(point(angles)) / units, 0)

        def merit(angles):
            cost = problem.objective(point(angles)) / problem.objective(start)
            return cost + (updated(angles) ** 2).sum() / (2 * weight)

        def inner(_, carry):
            angles, state, spent = carry
            value, grad = optax.value_and_grad_from_state(merit)(angles, state=state)
            step, state = solver.update(grad, state, angles, value=value, grad=grad, value_fn=merit)
            return angles + step, state, spent + optax.tree.get(state, "num_linesearch_steps")

        angles, _, spent = jax.lax.fori_loop(0, steps, inner, (angles, solver.init(angles), spent))
        return angles, updated(angles), spent

    angles, _, spent = jax.lax.fori_loop(0, rounds, outer, (first, 0 * units, 0))
    return point(angles), spent


def polishes():
    print("\nPolishing the result of 800 evaluations of DE: median evaluations, runs within 1e-8")
    for name in ("design/welded-beam", "design/spring", "design/pressure-vessel"):
        problem, budget = jaxrel.problems.get(name), {"runs": 32, "population": 20}
        starts = jaxrel.optimize(problem, "de", evaluations=800, **budget).x
        x, spent = jax.jit(jax.vmap(lambda x, p=problem: augmented_lagrangian(p, x)))(starts)
        near = abs(gaps(problem, jax.vmap(problem.objective)(x))) < 1e-8
        feasible = (jax.vmap(problem.constraints)(x) <= 0).all(axis=1)
        ours = jaxrel.optimize(problem, "de", evaluations=995, polish=True, **budget)
        print(
            f"{name:<26}SQP: at most 200, {(gaps(problem, ours.value) < 1e-8).sum()} of 32.  "
            f"L-BFGS: {np.median(spent):.0f}, {near.sum()} of 32, "
            f"{(near & feasible).sum()} of them feasible"
        )


if __name__ == "__main__":
    success_rates()
    polishes()
