"""Diagrams and importance measures against enumeration and closed forms."""

import functools
import itertools
import math
import pickle
from fractions import Fraction

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel
from jaxrel import InputError, k_out_of_n, network, parallel, series
from jaxrel.problems.systems import decomposition, fussell_vesely
from jaxrel.problems.systems.decisions import TooLarge


def reaches(edges, directed):
    seen = {0}
    for _ in edges:
        seen |= {b for a, b in edges if a in seen} | {
            a for a, b in edges if b in seen and not directed
        }
    return 1 in seen


def random_structure(generator, names, depth):
    """A diagram, and the same structure as a plain function of the set that works."""
    if depth == 0 or generator.random() < 0.25 * (depth < 3):
        name = str(generator.choice(names))
        return name, lambda up: name in up
    kind, count = generator.integers(5), generator.integers(2, 5)
    if kind < 3:
        parts, tests = zip(
            *(random_structure(generator, names, depth - 1) for _ in range(count)), strict=True
        )
        k = [count, 1, generator.integers(1, count + 1)][kind]
        return k_out_of_n(k, *parts), lambda up: sum(test(up) for test in tests) >= k
    ends = [(0, 2), (2, 1), *map(tuple, generator.integers(5, size=(2 * count, 2)).tolist())]
    parts, tests = zip(
        *(random_structure(generator, names, int(depth == 3)) for _ in ends), strict=True
    )
    diagram = network(
        [(part, *end) for part, end in zip(parts, ends, strict=True)], 0, 1, bool(kind == 3)
    )
    return diagram, lambda up: reaches(
        [e for e, test in zip(ends, tests, strict=True) if test(up)], kind == 3
    )


def minimal(sets):
    return {one for one in sets if not any(one - {name} in sets for name in one)}


@pytest.mark.filterwarnings("ignore:.*cannot matter")
@pytest.mark.parametrize("seed", range(24))
def test_random_structures_equal_enumeration(seed):
    generator = np.random.default_rng(seed)
    pool = [f"c{index}" for index in range(generator.integers(4, 10))]
    diagram, works = random_structure(generator, pool, 3 if seed % 3 else 2)
    diagram = series(diagram)
    names = diagram.components
    q = dict(zip(names, generator.uniform(size=len(names)) ** (3 if seed % 2 else 1), strict=True))
    states = [
        frozenset(itertools.compress(names, bits))
        for bits in itertools.product((0, 1), repeat=len(names))
    ]
    failing = {down for down in states if not works(set(names) - down)}

    def chance(events, q=q):
        return math.fsum(
            math.prod(q[n] if n in down else 1 - q[n] for n in names) for down in events
        )

    cuts, total = minimal(failing), chance(failing)
    assert set(diagram.cut_sets()) == cuts
    assert set(diagram.cut_sets(order=2)) == {cut for cut in cuts if len(cut) <= 2}
    assert set(diagram.path_sets()) == minimal({up for up in states if works(up)})
    assert diagram.unreliability(q) == pytest.approx(total, rel=1e-13, abs=0)
    table = jaxrel.importance(diagram, unreliability=q)
    for name in names:
        failed, perfect = (chance(failing, q | {name: value}) for value in (1, 0))
        union = chance(down for down in failing if any(name in cut and cut <= down for cut in cuts))
        wanted = [failed - perfect, (total - perfect) / total, union / total, failed / total]
        wanted += [total / perfect if perfect else np.inf, total - perfect]
        assert table.loc[name].tolist() == pytest.approx(wanted, rel=1e-10, abs=1e-14)


def test_rearranging_changes_no_cut_set(monkeypatch):
    pool = [f"c{index}" for index in range(30)]
    for seed in range(150):
        diagram = series(random_structure(np.random.default_rng(seed), pool, 2 + seed % 2)[0])
        monkeypatch.setattr(decomposition, "_QUICK", 10**6)
        written = diagram.cut_sets(3)
        monkeypatch.setattr(decomposition, "_QUICK", 3)
        assert diagram.cut_sets(3) == written


def test_a_bad_order_is_mended_and_the_limit_is_an_argument():
    first, second = ([f"{side}{k}" for k in range(30)] for side in "ab")
    pairs = series(parallel(*first, "x"), *map(parallel, first, second))
    assert pairs.reliability(0.5) == pytest.approx(0.75**30 - 0.25**30 / 2, rel=1e-12)
    with pytest.raises(InputError, match="needs over 20 steps"):
        series(pairs.with_work_limit(20), "y").reliability(0.5)


def test_fussell_vesely_that_is_only_a_bound_says_so(monkeypatch):
    def refuse(*_):
        raise TooLarge

    exact = jaxrel.importance(bridge(), unreliability=0.2)
    monkeypatch.setattr(fussell_vesely, "_exact", refuse)
    with pytest.warns(RuntimeWarning, match="an upper bound for 5"):
        table = jaxrel.importance(bridge(), unreliability=0.2)
    assert "upper bound" in table.attrs["formulas"]["fussell_vesely"]
    assert (table.fussell_vesely >= exact.fussell_vesely - 1e-15).all()
    assert table.fussell_vesely["e"] == pytest.approx(
        0.2 * (1 - 0.96**2) / bridge().unreliability(0.2)
    )


def test_a_part_that_cannot_matter_is_named():
    with pytest.warns(UserWarning, match="a stands twice"):
        assert parallel("a", "a").reliability(0.9) == 0.9
    edges = {"a": ("s", "North"), "b": ("north", "t"), "c": ("s", "t")}
    with pytest.warns(UserWarning, match="a, b cannot matter.*spelling of the nodes"):
        assert network(edges, "s", "t").reliability(0.9) == 0.9


def test_many_small_networks():
    """The decisions alone, read off without compiling."""
    generator = np.random.default_rng(0)
    for turn in range(150):
        ends = [(0, 2), (2, 1), *map(tuple, generator.integers(7, size=(7, 2)).tolist())]
        diagram = network({str(k): end for k, end in enumerate(ends)}, 0, 1, bool(turn % 2))
        subsets = (
            frozenset(itertools.compress(range(9), bits))
            for bits in itertools.product((0, 1), repeat=9)
        )
        paths = minimal({up for up in subsets if reaches([ends[k] for k in up], turn % 2)})
        assert {frozenset(map(int, path)) for path in diagram.path_sets()} == paths, ends


def bridge():
    ends = [("s", "m"), ("m", "t"), ("s", "n"), ("n", "t"), ("m", "n")]
    return network(dict(zip("abcde", ends, strict=True)), "s", "t")


def test_tiny_probabilities_keep_their_digits():
    q = Fraction(1e-15)
    exact = float(2 * q**2 + 2 * q**3 - 5 * q**4 + 2 * q**5)
    assert bridge().unreliability(1e-15) == pytest.approx(exact, rel=1e-15, abs=0)
    assert bridge().reliability(1e-15) == pytest.approx(exact, rel=1e-15, abs=0)
    table = jaxrel.importance(
        series("a", parallel("b", "c")), unreliability={"a": 1e-3, "b": 1e-15, "c": 1e-15}
    )
    assert table.birnbaum["b"] == pytest.approx(0.999e-15, rel=1e-14, abs=0)
    assert table.risk_reduction_worth["a"] == pytest.approx(1e27)


def test_curves_and_transforms():
    vote, p = k_out_of_n(40, *map(str, range(50))), np.linspace(0, 1, 12).reshape(3, 4)
    curve = vote.reliability(dict.fromkeys(vote.components, p))
    assert curve == pytest.approx(stats.binom.sf(39, 50, p), rel=1e-12, abs=0)
    assert jax.grad(vote.reliability)(0.8) == pytest.approx(50 * stats.binom.pmf(39, 49, 0.8))
    assert jax.jit(jax.hessian(bridge().unreliability))(0.1) == pytest.approx(4 + 1.2 - 0.6 + 0.04)
    assert np.isnan(jax.jit(bridge().reliability)(1.5))
    exported = jax.export.export(jax.jit(vote.reliability), platforms=["cuda"])(np.ones((50, 3)))
    assert "callback" not in exported.mlir_module()


def grid(size):
    cells = list(itertools.product(range(size), repeat=2))
    edges = [((i, j), end) for i, j in cells for end in ((i + 1, j), (i, j + 1)) if max(end) < size]
    return network({str(edge): edge for edge in edges}, cells[0], cells[-1])


def test_large_structures():
    wide = series(*(parallel(*(f"{i}.{j}" for j in range(4))) for i in range(250)))
    assert wide.reliability(0.9) == pytest.approx((1 - 1e-4) ** 250, rel=1e-13)
    # The count of corner-to-corner self-avoiding paths is A007764 of the OEIS.
    assert len(grid(5).path_sets()) == 8512
    # A grid and its dual are the same at p = 1/2, if it is crossed from side to side.
    rungs = [((i, j), (i + 1, j)) for i in range(5) for j in range(5)]
    rails = [((i, j), (i, j + 1)) for i in range(6) for j in range(-1, 5)]
    side = {-1: "left", 5: "right"}
    edges = {str(edge): tuple(side.get(node[1], node) for node in edge) for edge in rungs + rails}
    assert network(edges, "left", "right").reliability(0.5) == pytest.approx(0.5, rel=1e-13)

    fan = {f"{end}{k}": (end, k) for k in range(500) for end in "st"}
    assert network(fan, "s", "t").unreliability(0.9) == pytest.approx(0.99**500, rel=1e-11)
    deep = functools.reduce(
        lambda inner, k: (series, parallel)[k % 2](inner, str(k)), range(3000), "x"
    )
    assert pickle.loads(pickle.dumps(deep)) == deep
    assert deep.reliability(0.5) == pytest.approx(2 / 3)


def test_what_is_too_large_says_so():
    with pytest.raises(InputError, match="too large to solve exactly"):
        k_out_of_n(1000, *map(str, range(2000))).reliability(0.5)
    vote = k_out_of_n(100, *map(str, range(200)))
    with pytest.raises(InputError, match="over 100,000 minimal cut sets"):
        vote.cut_sets()
    assert not vote.cut_sets(order=100)


@pytest.mark.parametrize(
    ("work", "complaint"),
    [
        (lambda: series(), "at least one part"),
        (lambda: series("a", 3), "a name or a diagram, not 3"),
        (lambda: k_out_of_n(3, "a", "b"), "has only 2"),
        (lambda: network({"a": ("s", "m")}, "s", "t"), "the sink 't' is on no edge"),
        (lambda: network({"a": ("t", "s")}, "s", "t", directed=True), "no path leads"),
        (lambda: network({"a": "st"}, "s", "t"), "its two nodes"),
        (lambda: series("pump", "b").reliability({"pmup": 1, "b": 1}), "for 'pump'. It has 'pmup'"),
        (
            lambda: series("a").reliability({"a": 95}),
            "of a must be between 0 and 1, not 95. For 95%",
        ),
        (lambda: series("a").reliability({"a": np.nan}), "between 0 and 1, not nan"),
        (lambda: series("a", "b").reliability([[1, 1], [1, 1, 1]]), "do not fit"),
        (lambda: jaxrel.importance(series("a")), "either reliability or unreliability"),
        (lambda: jaxrel.importance(series("a"), 0.5, measures=["cim"]), "needs a cost"),
    ],
)
def test_refusals(work, complaint):
    with pytest.raises(InputError, match=complaint):
        work()
