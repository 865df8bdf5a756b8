"""Lifetimes, alternatives and fault trees in files."""

import itertools
import math

import numpy as np
import pytest
from places import ROOT
from scipy import integrate

import jaxrel
from jaxrel import InputError

pytestmark = pytest.mark.usefixtures("quick_compile")
PAIR = 'structure = "series(a, b)"\n'
TABLE = PAIR + 'components = "parts.csv"\n'


@pytest.fixture
def load(tmp_path):
    def loaded(text, table="", **options):
        (tmp_path / "parts.csv").write_text(table)
        (path := tmp_path / ("tree.xml" if "<" in text[:1] else "model.toml")).write_text(text)
        return jaxrel.load_model(f"{path}{options.pop('gate', '')}", **options)

    return loaded


def test_a_parts_list(load):
    table = "Name,MTBF (h),Failure rate (1/h),reliability,MTTR\na,50000,,,10\nb,,1e-5,,20\n"
    model = load(TABLE + "constants.time = 8760", table)
    assert model.reliability == pytest.approx({"a": 0.839289, "b": math.exp(-0.0876)}, abs=1e-6)
    assert model.lifetimes.mttf == pytest.approx(1 / 3e-5)
    assert model.lifetimes.availability == pytest.approx(1 / 1.0002**2)
    assert load(TABLE, table, time=1).unreliability["b"] == pytest.approx(1e-5, rel=1e-4)
    assert load(TABLE, table).reliability is None


def test_constants_own_times_and_quantities(load):
    text = "constants = { time = 100, mtbf = 1000 }\ncomponents.a.time = 50\n"
    with pytest.warns(UserWarning, match="that share of the mission of 100"):
        model = load(PAIR + text + "components.b = { reliability = 0.9, quantity = 2 }")
    assert model.reliability == pytest.approx({"a": math.exp(-0.05), "b": 0.81})


def test_columns_that_only_look_like_lifetimes_keep_their_meaning(load):
    with pytest.warns(UserWarning, match="'time', 'stage' are not read"):
        model = load(
            TABLE, "name,reliability,shape,time,stage\na,0.9,round,noon,1\nb,0.8,flat,1,2\n"
        )
    assert model.reliability == {"a": 0.9, "b": 0.8} and model.lifetimes is None
    spares = """constants = { time = 2, scale = 3, quantity = 4 }
    redundancy = { reliability = [0.5, 0.9], copies = 1, usage.c = "time * scale * quantity", limits.c = 50 }"""
    assert load(PAIR + spares).problem.constraints(np.ones(4)) == -2


def test_the_examples(command, tmp_path):
    status, result, _ = command(
        "system", ROOT / "examples/station.toml", "--json", "--plots", tmp_path
    )
    pump, rest = (8760 / 40_000) ** 1.8, math.exp(-4.8e-6 * 8760)
    assert status == 0 and list(tmp_path.glob("reliability.*"))
    assert result["reliability"] == pytest.approx(
        rest * (2 * math.exp(-pump) - math.exp(-1.9 * pump))
    )
    status, result, _ = command("system", ROOT / "examples/alternatives.toml", "--json")
    assert status == 0 and result["allocation"]["optimality"] == "proven"
    assert result["reliability"] == pytest.approx(result["allocation"]["reliability"], abs=1e-15)
    sensors, valve = 3 * 0.05**2 - 2 * 0.05**3, math.exp(-2e-6 * 8760)
    result = command("system", ROOT / "examples/tank.xml", "--json")[1]
    assert result["unreliability"] == pytest.approx(0.02 * (1 - valve * (1 - sensors)))


SPARES = """components = { x = { reliability = 0.9, price = 3 }, b = { reliability = 0.8, price = 1 }, y = { reliability = 0.7, price = 1 } }
[redundancy]
copies = [1, 2]
usage.cost = "price * n"
limits.cost = 7
alternatives.a = ["y", "x"]
"""  # noqa: E501


def test_alternatives_inline(load):
    best = jaxrel.allocate(load(PAIR + SPARES + "totals.a = [1, 3]").problem)
    assert best.copies == {"x": 1, "y": 2, "b": 2}
    assert jaxrel.allocate(load(PAIR + SPARES + "mixed = false").problem).copies["x"] == 0


@pytest.mark.parametrize(
    ("text", "table", "complaint"),
    [
        (PAIR + "constants.mtbf = 5", "", "give the mission time"),
        (PAIR + "constants = { reliability = 0.9, time = 5 }", "", "time has no use"),
        (PAIR + "constants = { time = 5, shape = 2 }", "", "shape and scale, not shape"),
        (PAIR + "components = { a = 0.9, b = { reliability = 0.9, fit = 3 } }", "", "only one way"),
        (TABLE + "constants.time = 5", "name,mtbf (years)\na,1\nb,2", "is in 'years'"),
        (TABLE + "constants.time = 5", "name,mtbf\na,1\nb,", "row 3: no reliability or failure"),
        (PAIR + SPARES.replace('"x"]', '"z"]'), "", "names 'z', which is not in"),
        (PAIR + SPARES + "totals.b = 2", "", "unknown component with alternatives 'b'"),
        (
            PAIR + "constants = { time = 5, shape = 2, scale = 9 }\n"
            'redundancy = { copies = [1, 2], usage.c = "n", limits.c = 3, standby = ["a"] }',
            "",
            "standby needs a constant failure rate",
        ),
    ],
)
def test_refusals(load, text, table, complaint):
    with pytest.raises(InputError, match=complaint):
        load(text, table)


def tree(events, **gates):
    parts = [f'<define-gate name="{k}"><label>x</label>{v}</define-gate>' for k, v in gates.items()]
    parts += [f'<define-basic-event name="{k}">{v}</define-basic-event>' for k, v in events.items()]
    return f'<opsa-mef><define-fault-tree name="t">{"".join(parts)}</define-fault-tree></opsa-mef>'


A, HALF = '<basic-event name="a"/>', {"a": '<float value="0.5"/>'}


@pytest.mark.filterwarnings("ignore:.*cannot matter|.*does not use")
@pytest.mark.parametrize("seed", range(4))
def test_random_trees_equal_enumeration(load, seed):
    random, states = (
        np.random.default_rng(seed),
        np.array(list(itertools.product((0, 1), repeat=8))),
    )
    q, gates = random.random(8).round(2), {"on": '<constant value="true"/>'}
    occurs = {f"e{k}": states[:, k] for k in range(8)} | {"on": 1}
    for gate in range(7):
        inputs = [*random.choice(list(occurs)[:-1], 3, replace=False), list(occurs)[-1]]
        body, least = "".join(f'<event name="{name}"/>' for name in inputs), random.integers(2, 4)
        gates[f"g{gate}"] = f'<atleast min="{least}">{body}</atleast>'
        occurs[f"g{gate}"] = 1 * (sum(occurs[name] for name in inputs) >= least)
    model = load(tree({f"e{k}": f'<float value="{q[k]}"/>' for k in range(8)}, **gates))
    truth = np.where(states, q, 1 - q).prod(axis=1) @ occurs["g6"]
    assert model.diagram.unreliability(model.unreliability) == pytest.approx(truth)


def test_the_mission_time_and_a_chosen_gate(load):
    rate = '<mul><int value="2"/><float value="1e-3"/></mul>'
    text = tree({"a": f"<exponential>{rate}<system-mission-time/></exponential>"}, one=A, two=A)
    model = load(text, gate="#two", time=100, work_limit=77)
    assert (
        model.reliability["a"] == pytest.approx(math.exp(-0.2)) and model.diagram.work_limit == 77
    )
    with pytest.raises(InputError, match="Add #one to the path"):
        load(text)
    with pytest.raises(InputError, match="the mission time is needed"):
        load(text, gate="#one")


TIME = "<system-mission-time/>"


def xml(tag, *terms):
    inner = (term if isinstance(term, str) else f'<float value="{term}"/>' for term in terms)
    return f"<{tag}>{''.join(inner)}</{tag}>"


def behind_parameters(law, depth):
    """An AND of an event with this law, and one that fails at the rate 1e-3."""
    laws = [law, *(f'<parameter name="p{k}"/>' for k in range(depth))]
    chain = (f'<define-parameter name="p{k}">{laws[k]}</define-parameter>' for k in range(depth))
    events = {"a": laws[-1], "b": xml("exponential", 1e-3, TIME)}
    text = tree(events, top=xml("and", A, '<basic-event name="b"/>'))
    return text.replace("</opsa-mef>", f"<model-data>{''.join(chain)}</model-data></opsa-mef>")


def failed(hazard):
    return -math.expm1(-hazard)


PLAIN, SLOW = (xml("exponential", rate, TIME) for rate in (1e-3, 2e-4))
LAWS = {
    "plain": (PLAIN, lambda t: failed(t / 1e3)),
    "swapped": (xml("exponential", TIME, 1e-3), lambda t: failed(t / 1e3)),
    "half": (xml("exponential", 1e-3, xml("div", TIME, 2)), lambda t: failed(t / 2e3)),
    "aged": (xml("exponential", 1e-3, xml("add", TIME, 300)), lambda t: failed(t / 1e3 + 0.3)),
    "wearing": (xml("exponential", xml("mul", 1e-6, TIME), TIME), lambda t: failed(t**2 / 1e6)),
    "mixed": (
        xml("add", xml("mul", 0.3, PLAIN), xml("mul", 0.6, SLOW), xml("mul", 0.1, SLOW)),
        lambda t: 0.3 * failed(t / 1e3) + 0.7 * failed(t / 5e3),
    ),
    "own time": (xml("mul", 1, xml("exponential", 1e-3, 100)), lambda t: failed(t / 1e3)),
}


@pytest.mark.parametrize("depth", [0, 3])
@pytest.mark.parametrize("law", LAWS)
def test_time_runs_in_every_expression(load, law, depth):
    text, chance = LAWS[law]
    model = load(behind_parameters(text, depth), time=100)
    assert model.unreliability["a"] == pytest.approx(chance(100), rel=1e-12)
    assert model.lifetimes.unreliability(1000) == pytest.approx(chance(1000) * failed(1), rel=1e-12)
    mean = integrate.quad(lambda t: 1 - chance(t) * failed(t / 1e3), 0, 2e5, points=[5e3])[0]
    assert model.lifetimes.mttf == pytest.approx(mean, rel=1e-8)


def test_a_formula_that_is_no_life_says_so(load):
    with pytest.warns(UserWarning, match="formula of a leaves the range"):
        model = load(tree({"a": xml("mul", 1e-3, TIME)}, top=A), time=100)
    assert (model.unreliability["a"], model.lifetimes.mttf) == pytest.approx((0.1, 500))
    with pytest.warns(UserWarning, match="no mean time to failure.* of a does not always grow"):
        model = load(behind_parameters(xml("sub", 1, PLAIN), 1), time=100)
    assert model.lifetimes is None and model.unreliability["a"] == pytest.approx(math.exp(-0.1))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (tree(HALF, top=f"<pand>{A}</pand>"), "<pand> is not supported"),
        (tree({"a": "<extern-function/>"}, top=A), "<extern-function> is not supported"),
        ("<opsa-mef><define-event-tree/></opsa-mef>", "<define-event-tree> is not supported"),
        (tree({"a": '<float value="1.5"/>'}, top=A), "a: the probability must be"),
        (tree({"a": ""}, top=A), "'a' has no probability"),
        (tree({}, top=A), "the basic-event 'a' is not defined"),
        (tree(HALF, top='<gate name="top"/>'), "depends on itself"),
        (tree(HALF, a=A), "'a' is defined twice"),
        (tree(HALF, top=f'<atleast min="2">{A}</atleast>'), "from 1 to 1, not '2'"),
        (tree(HALF, top=A)[:-3], "not sound XML"),
        (
            '<!DOCTYPE x [<!ENTITY q "0.5">]>' + tree({"a": '<float value="&q;"/>'}, top=A),
            "not expanded",
        ),
        ('<!DOCTYPE x [<!ENTITY q SYSTEM "parts.csv">]><opsa-mef>&q;</opsa-mef>', "not expanded"),
        ("<a>" * 200, "nested more than 100"),
    ],
    ids=lambda text: text[-24:],
)
def test_what_a_tree_may_not_hold(load, text, complaint):
    with pytest.raises(InputError, match=complaint):
        load(text)
