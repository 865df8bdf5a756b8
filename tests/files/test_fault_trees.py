"""Open-PSA and Galileo files as they are published."""

import itertools
import math
import re
import warnings

import numpy as np
import pytest
from places import ROOT
from scipy import stats

import jaxrel
from jaxrel import InputError

pytestmark = pytest.mark.usefixtures("quick_compile")
TIME = "<system-mission-time/>"
STATES = np.array(list(itertools.product((0, 1), repeat=7)))
RULES = {
    "and": lambda count: count == 3,
    "or": lambda count: count > 0,
    "2of3": lambda count: count > 1,
    "nand": lambda count: count < 3,
    "nor": lambda count: count == 0,
    "xor": lambda count: count % 2 == 1,
}


@pytest.fixture
def load(tmp_path):
    def loaded(text, name="tree.xml", **options):
        (tmp_path / name).write_text(text)
        return jaxrel.load_model(tmp_path / name, **options)

    return loaded


def xml(tag, *terms, **attributes):
    inner = (term if isinstance(term, str) else f'<float value="{term}"/>' for term in terms)
    stated = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{tag}{stated}>{''.join(inner)}</{tag}>\n"


def uses(*names):
    return "".join(xml("event", name=name) for name in names)


def model(*definitions):
    return xml("opsa-mef", xml("define-fault-tree", *definitions, name="plant"))


def gate(name, formula, **attributes):
    return xml("define-gate", formula, name=name, **attributes)


def event(name, chance, **attributes):
    return xml("define-basic-event", chance, name=name, **attributes)


def top_event(system):
    return system.diagram.unreliability(system.unreliability)


def random_tree(seed, kinds):
    """Gates by name, each with its kind and inputs, and whether each event occurs in each state."""
    random = np.random.default_rng(seed)
    occurs, gates = {f"e{k}": STATES[:, k] for k in range(7)}, {}
    for number in range(6):
        inputs = [*random.choice(list(occurs)[:-1], 2, replace=False), list(occurs)[-1]]
        gates[f"g{number}"] = kind, _ = random.choice(kinds), inputs
        occurs[f"g{number}"] = 1 * RULES[kind](sum(occurs[name] for name in inputs))
    return gates, random.uniform(0.05, 0.6, 7).round(2), occurs["g5"]


def as_open_psa(gates, chances):
    formulas = {
        name: xml("atleast", uses(*inputs), min=2) if kind == "2of3" else xml(kind, uses(*inputs))
        for name, (kind, inputs) in gates.items()
    }
    events = (event(f"e{k}", float(q)) for k, q in enumerate(chances))
    return model(*map(gate, formulas, formulas.values()), *events)


def as_galileo(gates, chances):
    lines = [f"{name} {kind} {' '.join(inputs)};" for name, (kind, inputs) in gates.items()]
    return "\n".join(
        ['toplevel "g5";', *lines, *(f"e{k} prob={q};" for k, q in enumerate(chances))]
    )


def chance_of(occurs, chances):
    return np.where(STATES, chances, 1 - chances).prod(axis=1) @ occurs


@pytest.mark.filterwarnings("ignore:.*cannot matter|.*does not use")
@pytest.mark.parametrize("seed", range(5))
def test_trees_with_negations_equal_enumeration(load, seed):
    gates, chances, occurs = random_tree(seed, list(RULES))
    tree = load(as_open_psa(gates, chances))
    assert top_event(tree) == pytest.approx(chance_of(occurs, chances))
    assert top_event(load(as_galileo(gates, chances), "tree.dft")) == pytest.approx(top_event(tree))
    table = jaxrel.importance(tree.diagram, unreliability=tree.unreliability)
    for name, birnbaum in table.birnbaum.items():
        failed, working = (np.where(np.arange(7) == int(name[1]), q, chances) for q in (1, 0))
        rise = chance_of(occurs, failed) - chance_of(occurs, working)
        assert birnbaum == pytest.approx(rise, abs=1e-14)


@pytest.mark.filterwarnings("ignore:.*cannot matter|.*does not use")
@pytest.mark.parametrize("seed", range(4))
def test_the_largest_cut_sets_equal_enumeration(load, seed):
    gates, chances, occurs = random_tree(seed, ["and", "or", "or", "2of3"])
    failing = [frozenset(np.flatnonzero(state)) for state in STATES[occurs > 0]]
    minimal = [own for own in failing if not any(other < own for other in failing)]
    largest = sorted((chances[list(own)].prod() for own in minimal), reverse=True)[:4]
    tree = load(as_open_psa(gates, chances))
    table = tree.diagram.largest_cut_sets(tree.unreliability, 4)
    assert table.attrs["count"] == len(minimal)
    assert list(table.probability) == pytest.approx(largest)
    assert list(table.share * chance_of(occurs, chances)) == pytest.approx(largest)
    assert all({int(name[1]) for name in names} in minimal for names in table.components)


def test_private_names_paths_and_house_events(load):
    def train(name, chance):
        lost = gate("lost", xml("or", uses("pump", "off")))
        return xml("define-component", lost, event("pump", chance), name=name, role="private")

    top = xml("and", uses("A.lost", " plant.B.lost "), xml("not", uses("off")))
    off = xml("define-house-event", name="off")
    tree = load(model(gate("top", top), train("A", 0.1), train("B", 0.3), off))
    assert top_event(tree) == pytest.approx(0.03) and len(tree.diagram.components) == 2


@pytest.mark.parametrize(
    ("formula", "chance"),
    [
        (xml("exp", xml("neg", xml("pow", 2, 0.5))), math.exp(-(2**0.5))),
        (xml("ite", xml("gt", 1, 2), xml("div", 1, 0), 0.25), 0.25),
        (xml("GLM", 0.1, 0.01, 0.04, TIME), 0.2 - 0.1 * math.exp(-6)),
        (xml("Weibull", 200, 2, 20, TIME), -math.expm1(-0.25)),
        (xml("periodic-test", 1e-3, 50, 10, TIME), -math.expm1(-0.01)),
        (xml("lognormal-deviate", 0.01, 3, 0.95), 0.01),
        (xml("beta-deviate", 2, 6), 0.25),
    ],
    ids=lambda own: str(own)[:14],
)
def test_expressions(load, formula, chance):
    time = 120 if TIME in formula else None
    tree = load(model(gate("top", uses("a")), event("a", formula)), time=time)
    assert top_event(tree) == pytest.approx(chance, rel=1e-12)


def test_deviates_give_the_distribution_of_the_top_event(load):
    rate = xml("define-parameter", xml("lognormal-deviate", 1e-3, 3, 0.95), name="q")
    shared = xml("parameter", name="q")
    pair = gate("top", xml("and", uses("a", "b")))
    spread = jaxrel.uncertainty(load(model(pair, event("a", shared), event("b", shared), rate)))
    sigma = math.log(3) / stats.norm.ppf(0.95)
    assert spread.mean == pytest.approx(1e-6 * math.exp(sigma**2), abs=4 * spread.error)
    assert spread.quantiles[0.95] == pytest.approx(9e-6 * math.exp(-(sigma**2)), rel=0.1)


@pytest.mark.parametrize(
    ("kind", "factors", "shares"),
    [
        ("beta-factor", {3: 0.2}, (0.8, 0, 0.2)),
        ("MGL", {2: 0.2, 3: 0.1}, (0.8, 0.09, 0.02)),
        ("alpha-factor", {1: 0.7, 2: 0.2, 3: 0.1}, (0.5, 0.2 / 1.4, 0.3 / 1.4)),
    ],
)
def test_common_cause_groups_equal_enumeration(load, kind, factors, shares):
    members = xml("members", *(xml("basic-event", name=name) for name in "abc"))
    levels = xml("factors", *(xml("factor", f, level=level) for level, f in factors.items()))
    group = xml("define-CCF-group", members, xml("distribution", 0.1), levels, name="g", model=kind)
    tree = load(model(gate("top", xml("atleast", uses(*"abc"), min=2)), group))
    subsets = np.array([own for own in itertools.product((0, 1), repeat=3) if any(own)])
    occurs = (STATES @ subsets > 0).sum(axis=1) >= 2
    assert top_event(tree) == pytest.approx(
        chance_of(occurs, 0.1 * np.array(shares)[subsets.sum(axis=1) - 1])
    )


def test_the_same_repaired_pair_in_three_formats(load):
    glm = xml("GLM", 0, 1e-3, 0.1, TIME)
    texts = {
        "pair.xml": model(
            gate("top", xml("and", uses("a", "b"))), event("a", glm), event("b", glm)
        ),
        "pair.dft": "toplevel T; T and a b; a lambda=1e-3 repair=0.1; b lambda=1e-3 repair=0.1;",
        "pair.toml": 'structure = "parallel(a, b)"\nconstants = { mtbf = 1000, mttr = 10 }\n'
        "components = { a = {}, b = {} }",
    }
    for name, text in texts.items():
        assert load(text, name, time=50).lifetimes.repaired.mttf == pytest.approx(51_500)


def test_the_command_says_which_figures_count_repair(command, tmp_path):
    status, text, _ = command(
        "system", ROOT / "examples/trip.toml", "--largest", 3, "--plots", tmp_path
    )
    assert status == 0 and (tmp_path / "unavailability.png").exists()
    assert re.search(r"mean time to failure +[\d,]+ h\w* +without repair", text)
    assert re.search(r"mean time to failure +[\d,]+ h\w* +with repair", text)
    assert "95% quantile" in text and "the likeliest 3 of" in text


DATA = xml("opsa-mef", xml("model-data", event("a", 0.25)))


def including(name):
    return xml(
        "opsa-mef",
        xml("define-fault-tree", gate("top", uses("a")), name="t"),
        xml("include", file=name),
    )


def test_a_model_in_several_files(load, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/events.xml").write_text(DATA)
    assert top_event(load(including("data/events.xml"))) == 0.25
    (tmp_path / "gates.xml").write_text(model(gate("top", uses("a"))))
    files = [tmp_path / "gates.xml", tmp_path / "data/events.xml"]
    assert top_event(jaxrel.load_model(files)) == 0.25


def test_an_include_stays_in_the_folder(load, tmp_path):
    (outside := tmp_path / "outside.xml").write_text(DATA)
    (folder := tmp_path / "model").mkdir()
    (folder / "link.xml").symlink_to(outside)
    (folder / "entity.xml").write_text('<!DOCTYPE x [<!ENTITY q "1">]>' + DATA)
    (folder / "circle.xml").write_text(xml("opsa-mef", xml("include", file="tree.xml")))
    for name, complaint in {
        "../outside.xml": "leads out of the folder",
        "link.xml": "leads out of the folder",
        str(outside): "URL or an absolute path",
        outside.as_uri(): "URL or an absolute path",
        "entity.xml": "entities are not expanded",
        "circle.xml": "includes itself",
        "missing.xml": "does not exist",
    }.items():
        with pytest.raises(InputError, match=rf"line \d+: .*{complaint}"):
            load(including(name), "model/tree.xml")


def test_the_limits_hold_for_all_files_together(load, tmp_path):
    for level in range(12):
        twice = xml("include", file=f"{level + 1}.xml") * 2
        (tmp_path / f"{level}.xml").write_text(xml("opsa-mef", twice))
    (tmp_path / "12.xml").write_text("<opsa-mef/>")
    with pytest.raises(InputError, match="more than 2,000 files"):
        load(including("0.xml"))
    (tmp_path / "deep.xml").write_text("<or>" * 60 + "</or>" * 60)
    with pytest.raises(InputError, match="nested more than 100"):
        load("<or>" * 60 + xml("include", file="deep.xml") + "</or>" * 60)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("toplevel T;\nT pand a b;", "line 2: 'pand' is a dynamic gate"),
        ("toplevel T;\nT or a b;\na prob=0.1;", "line 2: 'b' is not defined"),
        ("toplevel T;\nT or a;\n\na prob=2;", "line 4: prob must be"),
        ("toplevel T;\nT 2of3 a a;", "line 2: a gate 2of3 cannot have 2"),
    ],
)
def test_what_a_galileo_tree_may_not_hold(load, text, complaint):
    with pytest.raises(InputError, match=complaint):
        load(text, "tree.dft")


def damaged(text, random):
    """The text with a few of its words dropped, doubled, swapped or replaced."""
    words = re.findall(r"<[^>]*>\n?|[^<\s]+\s*", text)
    for _ in range(random.integers(1, 4)):
        here, there = random.integers(len(words), size=2)
        number = random.choice(["nan", "-1", "1e999", "", "0", "9" * 400, "²"])
        edits = ["", words[here] * 2, words[there], re.sub(r"\d[\d.e-]*", number, words[here])]
        words[here] = edits[min(random.integers(6), 3)]
    return "".join(words)


@pytest.mark.parametrize("name", ["tree.xml", "tree.dft"])
def test_a_damaged_file_is_read_or_refused_at_a_line(load, name):
    random = np.random.default_rng(0)
    gates, chances, _ = random_tree(1, list(RULES))
    text = (as_open_psa if name == "tree.xml" else as_galileo)(gates, chances)
    refusals = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for _ in range(300):
            try:
                chances = load(damaged(text, random), name).unreliability.values()
                assert all(0 <= chance <= 1 for chance in chances)
            except InputError as error:
                refusals.append(str(error))
    assert len(refusals) > 100
    assert [text for text in refusals if not re.search(r"line \d+|top gates", text)] == []
