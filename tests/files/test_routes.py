"""A system has the same figures by every route, and they are those of an enumeration."""

import itertools

import numpy as np
import openpyxl
import pytest

import jaxrel

pytestmark = pytest.mark.usefixtures("quick_compile")
NAMES, TIME = "abcdef", 500
STATES = np.array(list(itertools.product((0, 1), repeat=len(NAMES))))


def random_vote(random, names):
    """As a diagram, a structure and a fault tree's formula, and whether it works in each state."""
    if len(names) == 1:
        return names, names, f'<basic-event name="{names}"/>', STATES[:, NAMES.index(names)]
    cuts = sorted({0, *random.integers(1, len(names), 2), len(names)})
    parts = [random_vote(random, names[start:end]) for start, end in itertools.pairwise(cuts)]
    diagrams, texts, gates, works = zip(*parts, strict=True)
    k = random.integers(len(parts)) + 1
    return (
        jaxrel.k_out_of_n(k, *diagrams),
        f"k_out_of_n({k}, {', '.join(texts)})",
        f'<atleast min="{len(parts) - k + 1}">{"".join(gates)}</atleast>',
        sum(works) >= k,
    )


def files(folder, structure, gate, rates):
    model = f'structure = "{structure}"\ntime_unit = "hour"\n'
    inline = "".join(f"components.{name}.mtbf = {1 / rate}\n" for name, rate in rates.items())
    rows = "".join(f"{name};0,5;{rate * 8760}\n".replace(".", ",") for name, rate in rates.items())
    named = 'columns.failure_rate = { heading = "Trips", unit = "1/year" }\n'
    laws = "".join(
        f'<define-basic-event name="{name}"><parameter name="{name}"/></define-basic-event>'
        f'<define-parameter name="{name}"><mul><int value="1"/><exponential><float value="{rate}"/>'
        "<system-mission-time/></exponential></mul></define-parameter>"
        for name, rate in rates.items()
    )
    book = openpyxl.Workbook()
    book.active.append(["Tag", "Failure rate"])
    for line, (name, rate) in enumerate(rates.items(), 2):
        book.active.append([name, rate * 1e9])
        book.active[f"B{line}"].number_format = "#,##0 FIT"
    book.save(folder / "parts.xlsx")
    (folder / "parts.csv").write_text("Line;R;Trips\n" + rows)
    texts = {
        "inline.toml": model + inline,
        "text.toml": model + named + 'components = "parts.csv"',
        "workbook.toml": model + 'components = "parts.xlsx"',
        "tree.xml": f'<opsa-mef><define-gate name="top">{gate}</define-gate>{laws}</opsa-mef>',
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    return [folder / name for name in texts]


@pytest.mark.filterwarnings("ignore:.*'R' is not read")
@pytest.mark.parametrize("seed", range(3))
def test_every_route_gives_the_same_figures(tmp_path, seed):
    random = np.random.default_rng(seed)
    diagram, structure, gate, works = random_vote(random, NAMES)
    rates = 10 ** random.uniform(-6, -2, len(NAMES))
    by_name = dict(zip(NAMES, rates.tolist(), strict=True))
    systems = [jaxrel.Lifetimes(diagram, {k: jaxrel.Life(failure_rate=by_name[k]) for k in NAMES})]
    for path in files(tmp_path, structure, gate, by_name):
        systems.append(jaxrel.load_model(path, time=TIME).lifetimes)
    # The mean life from each state, starting with those in which the fewest parts work.
    means = np.zeros(len(STATES))
    for state in np.flatnonzero(works):
        up = np.flatnonzero(STATES[state])
        means[state] = (1 + rates[up] @ means[state - 2 ** (len(NAMES) - 1 - up)]) / rates[up].sum()
    for system, time in itertools.product(systems, (TIME, 7 * TIME)):
        chances = np.where(STATES, np.exp(-rates * time), -np.expm1(-rates * time)).prod(axis=1)
        assert system.unreliability(time) == pytest.approx(chances @ ~works, rel=1e-11, abs=0)
        assert system.mttf == pytest.approx(means[-1], rel=1e-9)
