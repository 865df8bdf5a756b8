"""Tables as people save them give the numbers of a clean one, or a message with the cause."""

import io
import warnings

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrel
from jaxrel import InputError
from jaxrel._files.tables.locate import read_table
from jaxrel._files.tables.table import TableRequest

CLEAN = "name,reliability\npump,0.999\nvälve,0.95\n"
EXPECTED = {"pump": 0.999, "välve": 0.95}
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def workbook(*sheets, percent=False):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for place, rows in enumerate(sheets):
        sheet = book.create_sheet(f"S{place}")
        for row in rows:
            sheet.append(row)
        for cell in sheet["B"] if percent else ():
            cell.number_format = "0.0%"
    book.save(saved)
    return saved.getvalue()


def system(folder, content, second="välve", name="parts.csv"):
    (folder / "parts.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    model = f'structure = "series(pump, {second})"\ncomponents = "{name}"'
    (folder / "model.toml").write_text(model, encoding="utf-8")
    return jaxrel.load_model(folder / "model.toml")


def numbers(folder, content):
    (folder / "t").write_bytes(content.encode() if isinstance(content, str) else content)
    table = read_table(folder / "t", TableRequest(["x", "y"]))
    for row in table.rows:
        table.check_width(row)
    return [number for row in table.rows for number in table.numbers(row).values()]


ROWS = [["name", "reliability"], *map(list, EXPECTED.items())]
SAVED = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "line ends": CLEAN.replace("\n", "\r\n", 1).replace("9\n", "9\r"),
    "decomposed": CLEAN.replace("ä", "a\u0308"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "declared": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "percent": "name,reliability\npump,99.9%\nvälve,95 %",
    "percent heading": "name,Reliability (%)\npump,99.9\nvälve,95",
    "untidy": 'Parts, 2026\n\nNote, RELIABILITY , Name,\n"a, b","0,999", pump ,\n,,,\n,.95,välve,',
    "workbook": workbook([["Notes"]], [["Title"], [], *([None, *row] for row in ROWS)]),
    "formatted": workbook([["name", "reliability [%]"], *ROWS[1:]], percent=True),
}


@pytest.mark.parametrize("way", SAVED)
def test_ways_to_save_a_table(tmp_path, way):
    assert system(tmp_path, SAVED[way]).reliability == EXPECTED


@pytest.mark.parametrize(("name", "page"), [("клапан", "cp1251"), ("表弁", "cp932"), ("阀", "gbk")])
def test_the_models_names_tell_the_code_page(tmp_path, name, page):
    content = CLEAN.replace("välve", name).encode(page)
    assert system(tmp_path, content, name).reliability[name] == 0.95


FAULTS = [
    (CLEAN.replace("0.95", "95"), "row 3: reliability must be between 0 and 1, not 95. For 95%"),
    (CLEAN + "pump,0.5", "row 4: the component 'pump' is in row 2 already"),
    (CLEAN.replace("0.95", "0,95"), "row 3: there are more cells.*semicolons"),
    ("name,reliability,note\npump,0,9,\nvälve,1,", "row 2: there are more cells"),
    (CLEAN.replace("0.95", "tbd"), "row 3: column reliability: expected a number but found 'tbd'"),
    (CLEAN.replace("0.95", ""), "row 3: no reliability"),
    (CLEAN.replace("bility", "bilty"), "Did you mean 'reliability'"),
    (CLEAN.replace("reliability", "unreliability (×10⁶)"), "is scaled"),
    (CLEAN.replace("välve", "Välve"), "names 'välve'.*Did you mean 'Välve'"),
    (CLEAN.replace("pump", '"pump'), "row 2: a quotation mark is never closed"),
    ("name,reliability,Reliability\npump,1,0", "both give reliability"),
    ("name,reliability,unreliability\npump,0.9,0.2\nvälve,1,0", "row 2: .*do not add up"),
    (workbook(ROWS, ROWS), "S0, S1 each hold"),
    (workbook([*ROWS[:2], ["välve", "=1-0.05"]]), "row 3: .*formula with no saved value"),
    (workbook(ROWS)[:900], "not a sound xlsx"),
    ("", "empty"),
]


@pytest.mark.parametrize(("content", "words"), FAULTS, ids=[words for _, words in FAULTS])
def test_faults(tmp_path, content, words):
    with pytest.raises(InputError, match=words) as refusal:
        system(tmp_path, content)
    assert "parts.csv" in str(refusal.value)


def test_a_sheet_can_be_named(tmp_path):
    (tmp_path / "b.xlsx").write_bytes(workbook([ROWS[0], ["pump", 0.1]], ROWS))
    assert system(tmp_path, "", name="b.xlsx#S1").reliability == EXPECTED


def test_thousands_are_never_taken_for_decimals_in_silence(tmp_path):
    assert numbers(tmp_path, 'x,y\n"1,234.5",1.234') == [1234.5, 1.234]
    assert numbers(tmp_path, "x;y\n1.234,5;1,234") == [1234.5, 1.234]
    assert numbers(tmp_path, workbook([["x"], ["7\xa0000"]])) == [7000]
    for content in ('x,y\n"7,000",1', "x;y\n7.000;0,5", workbook([["x"], ["7.000"]])):
        with pytest.raises(InputError, match="decimal or thousands"):
            numbers(tmp_path, content)
    with pytest.warns(UserWarning, match="7.000 were read as decimals"):
        assert numbers(tmp_path, "x\ty\n7.000\t1") == [7, 1]


FINITE = st.floats(allow_nan=False, allow_infinity=False)


@SEEDED
@given(
    st.lists(st.tuples(FINITE, FINITE), min_size=1, max_size=4),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_any_numbers_come_back_exactly(tmp_path_factory, rows, marks, encoding, end):
    lines = ["X y", "0.5 0.5", *(f"{x!r} {y!r}" for x, y in rows)]
    content = end.join(lines).translate(str.maketrans(" .", marks)).encode(encoding)
    read = numbers(tmp_path_factory.getbasetemp(), content)
    assert read == [0.5, 0.5, *(number for row in rows for number in row)]


@SEEDED
@given(
    st.sampled_from([b"", b"x,y\n", b"x;y\n1;", b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\xff\xfe"]),
    st.binary(max_size=30) | st.text("01.,;\t\n\"%e- '", max_size=20).map(str.encode),
)
def test_any_bytes_give_finite_numbers_or_one_line(tmp_path_factory, start, rest):
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            read = numbers(tmp_path_factory.getbasetemp(), start + rest)
    except InputError as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert all(abs(number) < float("inf") for number in read)
