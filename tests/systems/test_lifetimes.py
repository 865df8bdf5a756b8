"""Lifetimes, availability and common causes against closed forms."""

import itertools
import math

import numpy as np
import pytest

import jaxrel
from jaxrel import InputError, Life, Lifetimes, k_out_of_n, parallel, series

pytestmark = pytest.mark.usefixtures("quick_compile")
PAIR = parallel("a", "b")


@pytest.mark.parametrize(
    "life",
    [
        Life(mtbf=50_000),
        Life(failure_rate=2e-5),
        Life(fit=20_000),
        Life(shape=1, scale=50_000),
        Life(fit=5000, quantity=8, duty=0.5),
    ],
    ids=repr,
)
def test_the_ways_to_state_one_life(life):
    system = Lifetimes(series("a"), life)
    assert system.reliability([0, 8760]) == pytest.approx([1, 0.839289], abs=1e-6)
    assert system.mttf == pytest.approx(50_000, rel=1e-10)
    assert system.unreliability(1e-9) == pytest.approx(2e-14, rel=1e-12, abs=0)


@pytest.mark.parametrize("shape", [0.1, 0.7, 3.5, 60])
def test_the_mean_of_a_weibull_life(shape):
    mean = 3e-4 * math.gamma(1 + 1 / shape)
    system = Lifetimes(PAIR, Life(shape=shape, scale=3e-4, mttr=mean / 9))
    assert system.mttf == pytest.approx(mean * (2 - 2 ** (-1 / shape)), rel=1e-9)
    assert system.unavailability == pytest.approx(0.01) and system.availability == pytest.approx(
        0.99
    )


def test_a_vote_and_rates_far_apart():
    vote = Lifetimes(k_out_of_n(40, *map(str, range(50))), Life(mtbf=1))
    assert vote.mttf == pytest.approx((1 / np.arange(40, 51)).sum(), rel=1e-10)
    assert Lifetimes(PAIR, {"a": Life(mtbf=1), "b": Life(fit=1e-3)}).mttf == pytest.approx(1e12)


def test_what_does_not_age():
    lives = {"a": Life(mtbf=10), "b": Life(unreliability=0.2)}
    assert Lifetimes(PAIR, lives).mttf == math.inf
    assert Lifetimes(series("a", "b"), lives).mttf == pytest.approx(8)


def test_a_beta_factor():
    system = Lifetimes(PAIR, Life(failure_rate=1e-3), {"flood": (0.1, ["a", "b"])})
    assert system.reliability(500) == pytest.approx(2 * math.exp(-0.5) - math.exp(-1.9 * 0.5))
    assert system.mttf == pytest.approx(2000 - 1000 / 1.9)
    assert system.diagram.cut_sets() == [{"flood"}, {"a", "b"}]
    line = jaxrel.plots.reliability_curve(system, 500).axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), system.reliability(line.get_xdata()))


def markov_unavailability(works, rates, mttrs, causes):
    """From the chain over every set of failed parts. ``works`` takes a row of 1 for each that is up."""
    states = np.arange(2 ** len(rates))
    flows, own = np.zeros((len(states),) * 2), np.array(rates)
    for beta, members in causes:
        common = beta * own[members].min()
        own[members] -= common
        flows[states, states | sum(1 << part for part in members)] += common
    for part, mttr in enumerate(mttrs):
        flows[states, states ^ 1 << part] += np.where(states >> part & 1, 1 / mttr, own[part])
    np.fill_diagonal(flows, 0)
    balance = flows.T - np.diag(flows.sum(axis=1))
    shares = np.append(1, np.linalg.solve(balance[1:, 1:], -balance[1:, 0]))
    down = [not works([1 - (state >> part & 1) for part in range(len(rates))]) for state in states]
    return shares @ down / shares.sum()


def repaired(diagram, rates, mttrs, causes):
    lives = {str(k): Life(failure_rate=rates[k], mttr=mttrs[k]) for k in range(len(rates))}
    named = {f"c{k}": (beta, list(map(str, own))) for k, (beta, own) in enumerate(causes)}
    return Lifetimes(diagram, lives, named)


def test_a_common_cause_is_not_repaired_in_the_shortest_time():
    numbers = [1e-5] * 3, [8, 720, 720], [(0.1, [0, 1, 2])]
    truth = markov_unavailability(lambda up: sum(up) >= 2, *numbers)
    assert truth == pytest.approx(4.05e-4, abs=5e-7)
    assert repaired(k_out_of_n(2, *"012"), *numbers).unavailability == pytest.approx(truth, 1e-9)


SIX = {
    "series": (series(*"012345"), all),
    "vote": (k_out_of_n(4, *"012345"), lambda up: sum(up) >= 4),
    "trains": (parallel(series(*"024"), series(*"135")), lambda up: all(up[::2]) or all(up[1::2])),
}


@pytest.mark.parametrize("structure", SIX)
def test_availability_equals_the_markov_chain(structure):
    (diagram, works), random = SIX[structure], np.random.default_rng(0)
    groupings = [[0, 1, 2, 3, 4, 5]], [[0, 1], [2, 3], [4, 5]], [[0, 1, 2], [3, 4, 5]]
    for groups, scale in itertools.product(groupings, (1e-6, 1e-4, 1e-2, 1)):
        rates, mttrs = scale * random.uniform(1, 5, 6), 10 ** random.uniform(0, 3, 6)
        causes = [(random.uniform(0.02, 1), members) for members in groups]
        system = repaired(diagram, rates, mttrs, causes)
        truth = markov_unavailability(works, rates, mttrs, causes)
        assert system.unavailability == pytest.approx(truth, rel=1e-8)
        assert system.availability == pytest.approx(1 - truth, abs=1e-10)


def test_a_common_cause_fails_every_part_of_a_quantity():
    lives = {"a": Life(mtbf=900, mttr=30, quantity=2), "b": Life(mtbf=500, mttr=5)}
    numbers = [1 / 900, 1 / 900, 1 / 500], [30, 30, 5], [(0.3, [0, 1, 2])]
    truth = markov_unavailability(lambda up: all(up[:2]) or up[2], *numbers)
    assert Lifetimes(PAIR, lives, {"c": (0.3, ["a", "b"])}).unavailability == pytest.approx(truth)


def test_a_common_cause_of_parts_that_are_never_down_for_repair():
    cause = {"c": (0.1, ["a", "b"])}
    assert Lifetimes(PAIR, Life(mtbf=10, mttr=0), cause).unavailability == 0
    fixed = Lifetimes(PAIR, Life(unreliability=0.2), cause)
    assert fixed.availability == pytest.approx(2 * 0.8 - 0.8**1.9)


def test_a_member_with_a_fixed_chance_does_not_shorten_the_others_repairs():
    lives = {
        name: Life(failure_rate=1e-5, mttr=mttr)
        for name, mttr in zip("012", (8, 720, 720), strict=True)
    }
    diagram = series(k_out_of_n(2, *"012"), "3")
    system = Lifetimes(diagram, lives | {"3": Life(unreliability=1e-6)}, {"c": (0.1, list("0123"))})
    assert system.unavailability == pytest.approx(4.05e-4 + 1e-6, abs=5e-7)


def test_a_second_large_common_cause_is_bounded_and_says_so():
    banks = [list(range(7)), list(range(7, 14))]
    diagram = series(*(k_out_of_n(5, *map(str, bank)) for bank in banks))
    system = repaired(diagram, [1e-4] * 14, [10] * 14, [(0.1, bank) for bank in banks])
    one = markov_unavailability(lambda up: sum(up) >= 5, [1e-4] * 7, [10] * 7, [(0.1, banks[0])])
    with pytest.warns(UserWarning, match="on the safe side"):
        assert 2 * one < system.unavailability < 4 * one


@pytest.mark.parametrize(
    ("work", "complaint"),
    [
        (lambda: Life(mtbf=1, fit=2), "not fit and mtbf"),
        (lambda: Life(shape=2), "shape and scale, not shape"),
        (lambda: Life(mtbf=0), "mtbf must be above 0"),
        (lambda: Life(mtbf=1, quantity=1.5), "quantity must be a whole number"),
        (lambda: Lifetimes(PAIR, {"a": Life(fit=1)}), "no value for 'b'"),
        (lambda: Lifetimes(PAIR, 0.9), "a needs a life"),
        (lambda: Lifetimes(PAIR, Life(fit=1)).availability, "needs an mttr for a, b"),
        (lambda: Lifetimes(PAIR, Life(fit=1)).reliability(-1), "at least 0"),
        (lambda: Lifetimes(PAIR, Life(fit=1), {"c": (10, ["a", "b"])}), "the beta of c"),
        (lambda: Lifetimes(PAIR, Life(fit=1), {"c": (0.1, ["a", "a"])}), "a is named twice"),
    ],
)
def test_refusals(work, complaint):
    with pytest.raises(InputError, match=complaint):
        work()
