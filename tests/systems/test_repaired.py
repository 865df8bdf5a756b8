"""Systems that are repaired or tested, against Markov chains over all states and closed forms."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import jaxrel
from jaxrel import ApproximationWarning, CommonCause, InputError, Life, Lifetimes

pytestmark = pytest.mark.usefixtures("quick_compile")
PAIR = jaxrel.parallel("a", "b")
BRIDGE = jaxrel.network([tuple(edge) for edge in ("asm", "bsn", "cmn", "dmt", "ent")], "s", "t")


class FullChain:
    """A state for each set of failed parts. ``shocks`` gives the rate at which each set of parts fails."""

    def __init__(self, diagram, shocks, repairs):
        names = diagram.components
        self.states = [
            frozenset(own)
            for k in range(len(names) + 1)
            for own in itertools.combinations(names, k)
        ]
        up = {name: np.array([1.0 * (name not in s) for s in self.states]) for name in names}
        self.works = np.asarray(diagram.reliability(up)) > 0.5
        self.rates = np.zeros((len(self.states),) * 2)
        for row, state in enumerate(self.states):
            for failing, rate in shocks.items():
                self.rates[row, self.states.index(state | set(failing))] += rate
            for name in state & repairs.keys():
                self.rates[row, self.states.index(state - {name})] += repairs[name]
        self.rates -= np.diag(self.rates.sum(axis=1))
        self.surviving = self.rates[np.ix_(self.works, self.works)]

    def at(self, time):
        return linalg.expm(self.rates * time)[0]

    def unavailability(self, time):
        return self.at(time) @ ~self.works

    def frequency(self, time):
        return (self.at(time) * self.works) @ self.rates @ ~self.works

    def reliability(self, time):
        return linalg.expm(self.surviving * time)[0].sum()

    @property
    def mttf(self):
        return -np.linalg.inv(self.surviving)[0].sum()


def assert_agrees(repaired, chain):
    times = [3.0, 90.0, 2500.0]
    for ours, truth in [
        (repaired.unavailability, chain.unavailability),
        (repaired.failure_frequency, chain.frequency),
        (repaired.reliability, chain.reliability),
    ]:
        assert ours(times) == pytest.approx([truth(t) for t in times], rel=1e-7)
    mean = integrate.quad(chain.unavailability, 0, 200)[0] / 200
    assert repaired.mean_unavailability(200) == pytest.approx(mean, rel=1e-7)
    assert repaired.mttf == pytest.approx(chain.mttf, rel=1e-7)


def test_a_repaired_pair():
    pair = Lifetimes(PAIR, Life(mtbf=1000, mttr=10))
    assert (pair.mttf, pair.repaired.mttf) == pytest.approx((1500, 51_500))
    assert pair.repaired.failure_frequency() == pytest.approx(2 * 0.1 / 101**2)
    assert pair.repaired.mean_unavailability() == pytest.approx(pair.unavailability)
    stiff = Lifetimes(PAIR, Life(failure_rate=1e-9, mttr=0.01)).repaired
    assert stiff.mttf == pytest.approx((3e-9 + 100) / 2e-18, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_bridge_with_one_part_that_is_never_repaired(seed):
    random = np.random.default_rng(seed)
    rates = dict(zip("abcde", 10 ** random.uniform(-3.5, -2, 5), strict=True))
    repairs = {name: 10 ** random.uniform(-2, 0) for name in random.permutation(list(rates))[:4]}
    lives = {
        name: Life(failure_rate=rate, mttr=1 / repairs[name] if name in repairs else None)
        for name, rate in rates.items()
    }
    repaired = Lifetimes(BRIDGE, lives).repaired
    assert_agrees(repaired, FullChain(BRIDGE, rates, repairs))
    assert repaired.method == "markov"
    with pytest.raises(InputError, match="the long run needs an mttr"):
        repaired.mean_unavailability()


@pytest.mark.parametrize(
    ("factors", "shares"),
    [
        ({"beta": 0.1}, (0.9, 0, 0.1)),
        ({"mgl": [0.1, 0.3]}, (0.9, 0.1 * 0.7 / 2, 0.03)),
        ({"alpha": [0.9, 0.07, 0.03]}, (0.9 / 1.13, 0.07 / 1.13, 0.09 / 1.13)),
    ],
)
def test_common_causes_with_repair(factors, shares):
    vote = jaxrel.k_out_of_n(2, "a", "b", "c")
    cause = {"shared": CommonCause(["a", "b", "c"], **factors)}
    shocks = {
        own: 2e-3 * shares[size - 1]
        for size in (1, 2, 3)
        for own in itertools.combinations("abc", size)
    }
    system = Lifetimes(vote, Life(failure_rate=2e-3, mttr=20), cause)
    chain = FullChain(vote, shocks, dict.fromkeys("abc", 0.05))
    assert_agrees(system.repaired, chain)
    assert system.unavailability == pytest.approx(chain.unavailability(1e4))
    assert system.reliability(300) == pytest.approx(FullChain(vote, shocks, {}).reliability(300))


def test_proof_tests():
    rate, interval = 1e-4, 1000
    down = -math.expm1(-rate * interval)
    together = Lifetimes(PAIR, Life(failure_rate=rate, test_interval=interval)).repaired
    mean = integrate.quad(lambda t: math.expm1(-rate * t) ** 2, 0, interval)[0] / interval
    assert together.mean_unavailability() == pytest.approx(mean)
    assert together.unavailability([2000, 2400]) == pytest.approx([down**2, math.expm1(-0.04) ** 2])
    assert together.reliability(3000) == pytest.approx((1 - down**2) ** 3)
    assert together.mttf == pytest.approx(interval * (1 - mean) / down**2, rel=1e-5)
    lives = {
        "a": Life(failure_rate=rate, test_interval=interval),
        "b": Life(failure_rate=rate, test_interval=interval, first_test=500),
    }
    staggered = integrate.quad(
        lambda t: math.expm1(-rate * t) * math.expm1(-rate * (t + 500)), 0, 500
    )
    assert Lifetimes(PAIR, lives).unavailability == pytest.approx(staggered[0] / 500)


def test_a_test_and_then_a_repair():
    """The states are working, failed unseen, and in repair."""
    between = np.array([[-2e-3, 2e-3, 0], [0, 0, 0], [1 / 80, 0, -1 / 80]])
    test = np.array([[1, 0, 0], [0, 0, 1], [0, 0, 1]])
    state = linalg.expm(between * 40)[0] @ test @ linalg.expm(between * 100) @ test
    life = Life(failure_rate=2e-3, mttr=80, test_interval=100, first_test=40)
    part = Lifetimes(jaxrel.series("a"), life).repaired
    assert part.availability(170) == pytest.approx((state @ linalg.expm(between * 30))[0])


def test_a_large_system_names_its_approximation():
    names = [f"c{k}" for k in range(14)]
    system = Lifetimes(jaxrel.k_out_of_n(10, names), Life(mtbf=1000, mttr=5)).repaired
    with pytest.warns(ApproximationWarning, match="Vesely"):
        mttf = system.mttf
    # With like parts, the number of those that are down is a birth and death process.
    passage, exact = 0.0, 0.0
    for down in range(5):
        passage = (1 + down * 0.2 * passage) / ((14 - down) * 1e-3)
        exact += passage
    assert system.method == "vesely" and 0.97 * exact < mttf < exact
    assert system.mean_unavailability() == pytest.approx(stats.binom.sf(4, 14, 5 / 1005))


@pytest.mark.parametrize("shape", [0.7, 3.0])
def test_a_weibull_life_that_is_repaired_agrees_with_a_simulation(shape):
    random, count = np.random.default_rng(0), 200_000
    spans = np.stack(
        [100 * random.weibull(shape, (count, 20)), random.exponential(30, (count, 20))]
    )
    ends = spans.transpose(1, 2, 0).reshape(count, -1).cumsum(axis=1)
    times = np.array([20.0, 110.0, 260.0])
    changes = np.array([(ends < time).sum(axis=1) for time in times])
    part = Lifetimes(jaxrel.series("a"), Life(shape=shape, scale=100, mttr=30)).repaired
    with pytest.warns(ApproximationWarning, match="renewal equation"):
        down, failures = part.unavailability(times), part.expected_failures(260)
    assert down == pytest.approx((changes % 2).mean(axis=1), abs=4 * 0.5 / math.sqrt(count))
    assert failures == pytest.approx(((changes[-1] + 1) // 2).mean(), rel=0.01)


def test_an_uncertain_rate_is_drawn_once_for_the_parts_that_share_it():
    rate = jaxrel.Gamma(mean=1e-3, std=5e-4)
    spread = jaxrel.uncertainty(Lifetimes(PAIR, Life(failure_rate=rate)), 200, samples=40_000)
    law = stats.gamma(4, scale=2.5e-4)
    assert spread.ok and spread.point == pytest.approx(math.expm1(-0.2) ** 2)
    assert spread.mean == pytest.approx(1 - 2 * 1.05**-4 + 1.1**-4, abs=4 * spread.error)
    assert spread.quantiles[0.95] == pytest.approx(math.expm1(-200 * law.ppf(0.95)) ** 2, rel=0.03)
    wide = jaxrel.uncertainty(PAIR, unreliability=jaxrel.Normal(0.1, 0.1))
    assert wide.status == "clipped" and not wide.ok


def test_one_chance_for_the_switch():
    def reliability(**options):
        spares = jaxrel.Redundancy(
            jaxrel.series("a"),
            0.8,
            (3, 3),
            {"cost": 1},
            {"cost": 3},
            standby=["a"],
            switch=0.9,
            **options,
        )
        return jaxrel.allocate(spares).reliability

    x = -math.log(0.8)
    assert reliability(switch_once=True) == pytest.approx(0.8 * (1 + 0.9 * (x + x**2 / 2)))
    assert reliability() == pytest.approx(0.8 * (1 + 0.9 * x + (0.9 * x) ** 2 / 2))


def test_what_needs_a_coherent_system_refuses():
    system = jaxrel.xor("a", "b")
    lifetimes = Lifetimes(system, Life(mtbf=100, mttr=5))
    for refused in (
        system.cut_sets,
        system.path_sets,
        lambda: system.largest_cut_sets(0.1),
        lambda: lifetimes.mttf,
        lambda: jaxrel.Redundancy(system, 0.9, (1, 2), {"cost": 1}, {"cost": 3}),
        lambda: jaxrel.Improvement(system, 0.9, jaxrel.PowerCost(1, 2), budget=1),
    ):
        with pytest.raises(InputError, match="coherent"):
            refused()
    with pytest.warns(UserWarning, match="not coherent"):
        lifetimes.reliability(10)
    assert lifetimes.repaired.mttf == pytest.approx(50)
