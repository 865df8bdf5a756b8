"""Compiled code is never stale, and what a function captures is what it had when first solved."""

import gc
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick

import jaxrel
from jaxrel.algorithms import Algorithm
from jaxrel.kernels import background
from jaxrel.problems.tracing import trace

pytestmark = pytest.mark.usefixtures("quick_compile")


def lowest(objective, population=20):
    problem = jaxrel.Problem(objective, [-10] * 3, 10) if callable(objective) else objective
    return jaxrel.optimize(problem, "de", population=population, iterations=250).best.x


@pytest.mark.parametrize("wrapped", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.thorough
def test_an_array_that_is_overwritten_and_restored(wrapped):
    table, offset = np.array([1.0, 2, 3]), np.array(0.0)
    objective = wrapped(lambda x: ((x - table - offset) ** 2).sum())
    problem = jaxrel.Problem(objective, [-10] * 3, 10)
    assert lowest(problem) == pytest.approx([1, 2, 3], abs=1e-4)
    table[:], offset[...] = (7, 8, 9), 0.5
    assert lowest(problem, 21) == pytest.approx([1, 2, 3], abs=1e-4)
    assert lowest(objective, 21) == pytest.approx([7.5, 8.5, 9.5], abs=1e-4)
    table[:], offset[...] = (1, 2, 3), 0
    assert lowest(objective, 21) == pytest.approx([1, 2, 3], abs=1e-4)


def test_a_number_read_under_the_users_own_jit_or_loop():
    centre = [1.0]

    def body(index, pair):
        return pair[0] + (pair[1][index] - centre[0]) ** 2, pair[1]

    jitted = jax.jit(lambda x: ((x - centre[0]) ** 2).sum())
    for objective in (jitted, lambda x: jax.lax.fori_loop(0, 3, body, (0.0, x))[0]):
        for centre[0] in (1.0, -4.0):
            assert lowest(objective) == pytest.approx(centre * 3, abs=1e-4)


def test_host_functions_inside_a_custom_root_are_told_apart():
    def objective(centre):
        def solve(_, x):
            return jax.pure_callback(lambda x: x - centre, x, x, vmap_method="expand_dims")

        return lambda x: (jax.lax.custom_root(lambda y: y - x, x, solve, lambda _, y: y) ** 2).sum()

    for centre in (1.0, -4.0):
        assert lowest(objective(centre)) == pytest.approx([centre] * 3, abs=1e-4)


def test_limit_states_costs_and_usage_too():
    level = np.array([3.0])
    g, usage = jax.jit(lambda a: level[0] - a), lambda r, n: {"cost": level * n}

    def cost(p):
        return level * p

    for level[0] in (3.0, 2.0):
        beta = jaxrel.form(jaxrel.LimitState(g, {"a": jaxrel.Normal(0, 1)}), "hlrf").beta
        assert beta == pytest.approx(level[0])
        spares = jaxrel.Redundancy(jaxrel.series("a"), {"a": 0.5}, (1, 9), usage, {"cost": 12})
        assert jaxrel.allocate(spares).copies["a"] == 12 / level[0]
        assert jaxrel.Improvement(jaxrel.series("a"), 0.5, cost, 0.1).present_cost == level[0] / 2


def test_functions_that_differ_only_in_their_derivatives_do_not_share_code():
    def with_slope(slope):
        @jax.custom_jvp
        def same(a):
            return a

        same.defjvps(lambda da, *_: slope * da)
        return jaxrel.LimitState(
            lambda a, b: 3 - same(a) - b, dict.fromkeys("ab", jaxrel.Normal(0, 1))
        )

    alphas = [jaxrel.form(with_slope(slope), "hlrf").alpha for slope in (1.0, 0.0)]
    assert [alpha["a"] for alpha in alphas] == pytest.approx([0.5**0.5, 0])


@pytest.mark.parametrize("wrapped", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.thorough
def test_a_helper_of_an_algorithm_that_is_redefined(wrapped):
    notebook = {}
    helper = wrapped(lambda x: 0 * x + notebook["goal"])

    class Jump(Algorithm):
        def step(self, key, state, search):
            return search.evaluate(helper(state.x))

    problem = jaxrel.Problem(lambda x: x[0], [0], 9, start_box=(8, 9))
    for notebook["goal"] in (1.0, 2.0, 1.0):
        assert jaxrel.optimize(problem, Jump(), iterations=1).best.value == notebook["goal"]
        assert jaxrel.solver(problem, Jump(), iterations=1).run(0).value == notebook["goal"]


def test_a_float32_constant_is_named():
    with jax.enable_x64(False):
        early = jnp.asarray(1234567.89)
    normal, inner = {"a": jaxrel.Normal(0, 1)}, jax.jit(lambda x: x[0] * early)
    uses = [
        lambda: jaxrel.solver(jaxrel.Problem(lambda x: x[0] * early, [0], 1)),
        lambda: jaxrel.solver(jaxrel.Problem(jnp.sum, [0], 1, inner)),
        lambda: jaxrel.solver(jaxrel.Problem(jax.tree_util.Partial(jnp.add, early), [0], 1)),
        lambda: jaxrel.Problem(jnp.sum, [0], early),
        lambda: jaxrel.Normal(early, 1),
        lambda: jaxrel.form(jaxrel.LimitState(lambda a: early - a, normal), "hlrf"),
    ]
    for use in uses:
        with pytest.warns(RuntimeWarning, match="float32 JAX constant"):
            use()
    jaxrel.solver(jaxrel.Problem(lambda x: x[0] * early, [0], 1), dtype="float32")


def test_float32_products_keep_their_digits_on_a_gpu_unless_the_user_says_otherwise():
    def precisions():
        problem = jaxrel.Problem(lambda x: (np.ones((3, 3), np.float32) @ x).sum(), [0] * 3, 1)
        solver = jaxrel.solver(problem, "de", dtype="float32")
        text = jax.export.export(jax.jit(solver.init), platforms=["cuda"])(0).mlir_module()
        return ["HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line]

    assert precisions() == [True]
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions() == [False]


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
@pytest.mark.thorough
def test_an_array_that_a_derivative_rule_reads(kind):
    table = np.array([1.0, 2, 3])
    miss = getattr(jax, f"custom_{kind}")(lambda x: ((x - table) ** 2).sum())
    if kind == "jvp":
        miss.defjvp(lambda x, dx: (((x[0] - table) ** 2).sum(), 2 * (x[0] - table) @ dx[0]))
    else:
        miss.defvjp(lambda x: (((x - table) ** 2).sum(), 2 * (x - table)), lambda s, g: (g * s,))

    def polished(problem, population):
        return jaxrel.optimize(problem, "de", polish=True, population=population, iterations=30).x[
            0
        ]

    problem = jaxrel.Problem(miss, [-10] * 3, 10)
    assert polished(problem, 8) == pytest.approx([1, 2, 3])
    table[:] = 7, 8, 9
    assert polished(problem, 9) == pytest.approx([1, 2, 3])


def test_two_precisions_are_never_of_two_problems():
    table = np.array([1.0, 2, 3])
    problem = jaxrel.Problem(lambda x: ((x - table) ** 2).sum(), [-10] * 3, 10)
    lowest(problem)
    table[:] = 7, 8, 9
    with pytest.warns(RuntimeWarning, match="changed since it was first solved"):
        best = jaxrel.optimize(problem, "de", dtype="float32").best
    assert best.x == pytest.approx([7, 8, 9], abs=1e-4) and best.value < 1e-8


def test_a_jax_key_among_a_functions_numbers():
    def miss(key, x):
        return ((x - jax.random.uniform(key, (3,))) ** 2).sum()

    for key in jax.random.split(jax.random.key(1)):
        found = lowest(jax.tree_util.Partial(miss, key))
        assert found == pytest.approx(np.array(jax.random.uniform(key, (3,))), abs=1e-4)


def _by_jvp(slope):
    rule = jax.custom_jvp(jnp.abs)
    rule.defjvp(lambda a, da: (jnp.abs(a[0]), slope * da[0]))
    return rule


def _by_jvps(slope):
    rule = jax.custom_jvp(jnp.abs)
    rule.defjvps(lambda da, *_: slope * da)
    return rule


def _by_gradient(slope):
    return jax.custom_gradient(lambda a: (jnp.abs(a), lambda da: slope * da))


def _by_root(slope):
    return lambda a: jax.lax.custom_root(lambda y: y - a, a, lambda _, y: y, lambda _, y: slope * y)


@pytest.mark.parametrize("rule", [_by_jvp, _by_jvps, _by_gradient, _by_root])
def test_a_mended_derivative_rule_gives_a_new_program(rule):
    def alpha(slope):
        same, variables = rule(slope), {"a": jaxrel.Normal(10, 1), "b": jaxrel.Normal(0, 1)}
        state = jaxrel.LimitState(lambda a, b: 13 - same(a) - b, variables)
        return jaxrel.form(state, "hlrf").alpha["a"]

    assert [alpha(0.0), alpha(1.0)] == pytest.approx([0, 0.5**0.5])


def test_a_mended_batching_rule_gives_a_new_program():
    def by_rule(centre):
        miss = jax.custom_batching.custom_vmap(lambda x: x - 2)
        miss.def_vmap(lambda size, batched, x: (x - centre, True))
        return lambda x: (miss(x) ** 2).sum()

    for centre in (1.0, 2.0):
        assert lowest(by_rule(centre)) == pytest.approx([centre] * 3, abs=1e-4)


@pytest.mark.cpu  # where the callback gets one axis of points, and not also one of runs
def test_another_way_to_batch_a_callback_gives_a_new_program():
    def miss(x):
        return np.asarray(x) - np.ndim(x)

    def by_callback(method):
        return lambda x: (jax.pure_callback(miss, x, x, vmap_method=method) ** 2).sum()

    for method, centre in (("expand_dims", 2), ("sequential", 1)):
        problem = jaxrel.Problem(by_callback(method), [-10] * 3, 10)
        best = jaxrel.optimize(problem, "de", population=20, iterations=2).best
        assert best.value == pytest.approx(((best.x - centre) ** 2).sum())


@pytest.mark.thorough
def test_arrays_and_helpers_that_an_algorithm_reads_are_fresh():
    notebook = {"goal": np.array([1.0]), "scale": 1.0}
    goal = jax.jit(lambda x: 0 * x + notebook["goal"])
    spread = jax.jit(lambda x: notebook["scale"] * jnp.arange(len(x), dtype=float)[:, None])

    class Jump(Algorithm):
        def step(self, key, state, search):
            return search.evaluate(goal(state.x))

        def positions(self, state):
            return spread(state.x)

    def found(population):
        problem = jaxrel.Problem(lambda x: x[0], [0], 9, start_box=(8, 9))
        runs = jaxrel.optimize(problem, Jump(), iterations=1, population=population, diversity=True)
        return runs.best.value, runs.history.diversity[0, -1]

    assert found(2) == (1, 0.5)
    notebook["goal"][0], notebook["scale"] = 2, 3.0
    assert found(2) == (2, 1.5)
    notebook["goal"] = np.array([1.0])
    assert found(2) == (1, 1.5) and found(4) == (1, 3)


@pytest.mark.parametrize("wrapped", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_large_arrays_are_data_and_go_with_their_problem(wrapped, traced):
    def solved(centre):
        table = np.full((400_000, 3), centre)
        return lowest(wrapped(lambda x: ((x - jnp.asarray(table)[x[0].astype(int)]) ** 2).sum()))

    solved(0.0)
    traced.clear()
    tracemalloc.start()
    try:
        for centre in (1.0, 2.0, 3.0, 4.0):
            assert solved(centre) == pytest.approx([centre] * 3, abs=1e-4)
        background.finish()
        gc.collect()
        jnp.zeros(
            1
        ).block_until_ready()  # JAX may share NumPy's memory, and frees it at its next call
        gc.collect()
        assert tracemalloc.get_traced_memory()[0] < 2 * 9.6e6
        assert sum(array.shape == (400_000, 3) for array in jax.live_arrays()) <= 1
    finally:
        tracemalloc.stop()
    assert not traced


@pytest.mark.parametrize("rows", [1, 1000])
def test_functions_that_differ_only_in_an_array_do_not_share_code(rows):
    def objective(centre):
        table = np.full((rows, 3), centre)
        return lambda x: ((x - table) ** 2).sum()

    for centre in (1.0, 2.0):
        assert lowest(objective(centre)) == pytest.approx([centre] * 3, abs=1e-4)


def test_a_limit_state_with_a_large_array_has_sensitivities():
    table = np.linspace(1, 3, 200_000)
    variables = {"a": jaxrel.Normal(0, 1), "c": 1.5}
    state = jaxrel.LimitState(lambda a, c: (c * table).mean() - a, variables)
    assert jaxrel.form(state, "hlrf").beta == pytest.approx(3)

    def index(c):
        return jaxrel.form(jaxrel.LimitState(state.g, variables | {"c": c}), "hlrf").beta

    assert jax.grad(index)(1.5) == pytest.approx(2)


def test_a_long_chain_is_stored_along_the_way_and_keeps_its_values_and_gradients():
    def chain(x):
        for _ in range(100):
            x = x + 0.01 * jnp.sin(x)
        return x.sum()

    x, traced = np.array([0.3, 2.0]), trace("objective", chain, 2, np.float64, size=1)

    def replayed(x):
        return traced(x, np.uint64(0), True)

    assert "once" in str(jax.make_jaxpr(replayed)(x))
    for found, true in zip(
        *(quick.jit(jax.value_and_grad(f))(x) for f in (replayed, chain)), strict=True
    ):
        np.testing.assert_allclose(found, true, rtol=1e-13)
