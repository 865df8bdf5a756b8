"""Every cell of a table is understood, or else named to the user."""

import datetime
import io
import math
import re
import shutil
import warnings
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from places import DATA, ROOT

import jaxrel
from jaxrel import InputError

PARTS = 'structure = "series(pump, valve)"\ncomponents = "table"\n'
VARIABLES = 'g = "R - S"\nvariables = "table"\n'
YEAR = "constants.time = 8760\n"


@pytest.fixture
def load(tmp_path):
    """Return the model and its notes. In a table's text, | ends a row and ; a cell."""

    def loaded(model, table="", **options):
        content = table.replace("|", "\n").encode() if isinstance(table, str) else table
        (tmp_path / "table").write_bytes(content)
        (tmp_path / "model.toml").write_text(model, encoding="utf-8")
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            found = jaxrel.load_model(tmp_path / "model.toml", **options)
        return found, "\n".join(str(note.message) for note in notes)

    return loaded


def workbook(formats=(), merged=(), **sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for cell, code in dict(formats).items():
        sheet[cell].number_format = code
    for cells in merged:
        sheet.merge_cells(cells)
    book.save(saved)
    return saved.getvalue()


def edited(data, part, pattern, replacement):
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out := io.BytesIO(), "w") as new:
        for name in old.namelist():
            content, count = re.subn(pattern, replacement, old.read(name))
            assert count or name != part
            new.writestr(name, content if name == part else old.read(name))
    return out.getvalue()


def said(notes, words):
    assert re.search(words, notes) if words else not notes, notes


ROWS = [["Component", "Unreliability"], ["pump", 0.5], ["valve", 0.8]]
HALF = [["Component", "Unreliability"], ["pump", 0.005], ["valve", 0.008]]
SAME_PARTS = [
    ("name;Unreliability (pct)|pump;0.5|valve;0.8", ""),
    ("name;Unreliability|[-];[%]|pump;0.5|valve;0.8", ""),
    ("Part;Probability of failure|;ppm|pump;5000|valve;8000", ""),
    ("ID;Failure|;probability, ‰|pump;5|valve;8", ""),
    ("Tag;PFD (×10⁻³)|pump;5|valve;8", ""),
    ("Component name;Reliability (1 year)|pump;0.995|valve;0.992", ""),
    ("Component;Predicted;|;Reliability;Remark|pump;0.995;|valve;0.992;new", ""),
    (";Probability (%)|Component;Unreliability|pump;0.5|valve;0.8", ""),
    ("Component;Kennung;R|Feed pump;pump;99.5%|Gate;valve;99.2%", ""),
    ("name;reliability|pump;=1-0.005|valve;=1-8e-3", ""),
    ("name;reliability;unreliability|pump;0.995;N/A|valve;n.a.;0.008", ""),
    ("name;reliability;unreliability|pump;0.995;0.005|valve;0.99;0.008", "differ by rounding"),
    ("name;reliability;Pf|pump;0.995;0.3|valve;0.992;0.2", "'Pf' is not read"),
    ("name;reliability;Qty|pump;0.995;2 off|valve;0.992;1 off", "'Qty' is not read"),
    ("name;Reliability (vendor)|pump;0.995|valve;0.992", "'vendor' was not applied"),
    ("No.;name;reliability|1;pump;0.995|2;valve;0.992||Source: a handbook", "row 5.*\n.*'No.'"),
    ("name;reliability|pump;0.995;7|valve;0.992".replace("ty|", "ty;|"), "has no heading"),
    ("Area;name;reliability|Wet side;;|;pump;0.995|;valve;0.992|Total;;0.987", "row 2.*row 5"),
    ("name;reliability|pump;0.995|name;reliability|valve;0.992|Subtotal;0.987", "row 3.*row 5"),
    ("name;reliability|pump;0.995|bolt;1|bolt;1|valve;0.992", "does not use bolt"),
    ("All values in %|name;unreliability|pump;0.005|valve;0.008", "No unit or scale named there"),
    ("Rates per year|name;unreliability|pump;0.005|valve;0.008", "No unit or scale"),
    ("Project;Plant (2024)|name;unreliability|pump;0.005|valve;0.008", ""),
    ("Target;Availability (%)|name;unreliability|pump;0.005|valve;0.008", "No unit or scale"),
    ("Unit;Unreliability (0-1)|pump;5×10⁻³|valve;8 x 10^-3", ""),
    ("name;Pf;Unit|pump;0.5;%|valve;8000;ppm", ""),
    ("name;reliability;Qty|pump;0.995;1|valve;0.992;1.5", "'1.5' is no count"),
    ("name;reliability;Qty|pump;0.995;one|valve;0.992;two", "'Qty' is not read"),
    ("name;reliability;Anzahl|pump;0.995;x2|valve;0.992;", "'Anzahl' is not read"),
    (workbook({"B2": '[<0.01]0.0E+00;0.0"%"', "B3": "0.0 [$%]"}, S=ROWS), ""),
    (workbook({"B2": '0.0"%"', "B3": r"0.0\%"}, S=ROWS), ""),
    (workbook({"B2": "0.0%", "B3": '0.000_);[Red]\\(0.000"%"\\)'}, S=HALF), ""),
    (workbook(Revisions=[["Name", "Date"], ["JS", 2024]], Parts=HALF), ""),
    (workbook(Old=HALF[:2], Parts=HALF), "Parts fits the model best, so Old"),
    (
        workbook(
            (),
            ["A1:A2", "B1:C1"],
            S=[["Part", "In ppm"], [None, "x", "PoF"], ["pump", None, 5e3], ["valve", None, 8e3]],
        ),
        "",
    ),
]


@pytest.mark.parametrize(("table", "words"), SAME_PARTS, ids=range(len(SAME_PARTS)))
def test_ways_to_list_the_same_parts(load, table, words):
    model, notes = load(PARTS, table)
    assert model.unreliability == pytest.approx({"pump": 0.005, "valve": 0.008}, rel=1e-12)
    said(notes, words)


@pytest.mark.parametrize(
    ("heading", "cell", "more"),
    [
        ("λ (1/h)", 2e-5, YEAR),
        ("Failure rate (λ) [h⁻¹]", 2e-5, YEAR),
        ("Failure rate (per 10^6 h)", 20, YEAR),
        ("Failure rate per million hours", 20, YEAR),
        ("Failure rate (×10⁻⁶/h)", 20, YEAR),
        ("Failure rate (FPMH)", 20, YEAR),
        ("Failure rate [FIT]", 20_000, YEAR),
        ("Failure rate (%/1000 h)", 2, YEAR),
        ("MTTF in hours", 50_000, YEAR),
        ("MTBF (1000 h)", 50, YEAR),
        ("Failure rate (1/yr)", 0.1752, YEAR + 'time_unit = "hour"'),
        ("MTBF_h", 50_000, 'constants.time = 1\ntime_unit = "year"'),
        ("FIT", 20_000, 'constants.time = 365\ntime_unit = "days"'),
        ("Ausfallrate", 2e-5, YEAR + 'columns.failure_rate = "Ausfallrate"'),
        ("λ·10⁶", 20, YEAR + 'columns.failure_rate = { heading = "λ·10⁶", unit = "1e-6/h" }'),
    ],
)
def test_units_of_time(load, heading, cell, more):
    model, notes = load(PARTS + more, f"name;{heading}|pump;{cell}|valve;{cell}")
    assert (model.reliability["pump"], notes) == (pytest.approx(math.exp(-0.1752), rel=1e-12), "")


@pytest.mark.parametrize(
    ("heading", "cell", "code"),
    [
        *(("λ", 20_000, code) for code in ("0 FIT", "#,##0.0FIT", "General FIT", '0\\ "F"IT;-0')),
        ("λ", 20_000, "0.0E+00 [$FIT]"),
        ("λ", 20, "0.00 FPMH"),
        ("λ", 0.1752, "0.000 /yr"),
        ("λ", 0.1752, '0.0%"/yr"'),
        ("λ", 2e-5, "0.0E+00 1/h"),
        ("MTBF", 50_000, "0 h"),
        ("MTBF", 50_000 / 24, "# ##0 days"),
        ("MTBF", 50_000 / 24, "[h]:mm"),
        ("MTBF (h)", 50_000 / 24, "[mm]:ss.0"),
        ("MTBF ([h]:mm)", 50_000 / 24, "[hh]:mm:ss;@"),
        ("MTBF [h]:mm", "50000:00", "General"),
        ("MTBF", 50_000 / 24, 'd "d" h:mm'),
        ("MTBF", 50_000, "G/標準"),
        ("MTBF", 50_000, "# ?/?"),
    ],
)
def test_a_unit_in_a_number_format(load, heading, cell, code):
    rows = [["Part", heading], ["pump", cell], ["valve", cell]]
    model, notes = load(
        PARTS + YEAR + 'time_unit = "h"', workbook({"B2": code, "B3": code}, S=rows)
    )
    assert (model.reliability["pump"], notes) == (pytest.approx(math.exp(-0.1752), rel=1e-12), "")


REPAIRS = [["Part", "MTBF", "Repair_x000D_\ntime"], ["pump_x000D_", 900, 36.5 / 24]]
REPAIRS += [["valve", 800, datetime.time(8, 15)]]


def strict(data):
    """As Excel saves it as Strict Open XML, in which a time of day is text."""
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out := io.BytesIO(), "w") as new:
        for name in old.namelist():
            usual = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument|drawingml)/2006"
            content = re.sub(usual, rb"purl.oclc.org/ooxml/\1", old.read(name))
            content = content.replace(b"<workbook ", b'<workbook conformance="strict" ')
            new.writestr(name, content.replace(b't="n"><v>0.34375<', b't="d"><v>08:15:00<'))
    return out.getvalue()


def as_ods(rows):
    def cell(value):
        if not isinstance(value, str):
            return f'<table-cell value-type="float" value="{value}"/>'
        kind = f'"time" time-value="{value}"' if value.startswith("PT") else '"string"'
        return f"<table-cell value-type={kind}><p>{value}</p></table-cell>"

    body = "".join(f"<table-row>{''.join(map(cell, row))}</table-row>" for row in rows)
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        table = f'<table name="S">{body}</table>'
        archive.writestr("content.xml", f"<body><spreadsheet>{table}</spreadsheet></body>")
    return out.getvalue()


WITH_DURATIONS = {
    "xlsx": workbook({"C2": "[h]:mm"}, S=REPAIRS),
    "strict": strict(workbook({"C2": "[h]:mm"}, S=REPAIRS)),
    "ods": as_ods(
        [["Part", "MTBF", "MTTR"], ["pump", 900, "PT36H30M00S"], ["valve", 800, "PT8H15M"]]
    ),
    "text": "Part;MTBF;MTTR|;h;hh:mm|pump;900;36:30|valve;800;8:15:00",
}


@pytest.mark.parametrize("kind", WITH_DURATIONS)
def test_durations(load, kind):
    model, notes = load(PARTS, WITH_DURATIONS[kind])
    assert model.lifetimes.availability == pytest.approx(900 / 936.5 * 800 / 808.25, rel=1e-12)
    assert not notes


def test_an_unquoted_unit_in_an_xls_format(load):
    data = (DATA / "workbooks" / "parts.xls").read_bytes()
    model, _ = load(PARTS, data.replace(rb"0.0\%", b"0 ppm"))
    assert model.unreliability["pump"] == pytest.approx(0.5e-6)


OUTAGES = 'columns.failure_rate = "Outages"\n' + YEAR


@pytest.mark.parametrize(
    ("model", "table", "words"),
    [
        (OUTAGES, "Line;R;PF;Outages|pump;0.012;0.9;2e-5|valve;4.1;0.8;2e-5", "'R', 'PF' are not"),
        (OUTAGES, "name;reliability;Outages|pump;0.5;2e-5|valve;0.5;2e-5", "'reliability' is not"),
        (
            OUTAGES,
            "name;MTBF;FIT;Outages|pump;9;7;2e-5|valve;5e4;;",
            "'MTBF', 'FIT' is not read where",
        ),
        (OUTAGES, "name;Outages;Outages (planned)|pump;2e-5;1|valve;2e-5;1", "planned.' is not"),
        (OUTAGES, "name;Outages;Reliability 2|pump;2e-5;1|valve;2e-5;1", "'Reliability 2' is not"),
        (
            OUTAGES,
            workbook(Old=HALF, New=[["Part", "Outages"], ["pump", 2e-5], ["valve", 2e-5]]),
            "New fits",
        ),
        (YEAR + 'columns.mtbf = "r"', "name;R;r|pump;0.1;5e4|valve;0.2;5e4", "'R' is not read"),
        (YEAR + 'columns.mtbf = "R"', "name;R;λ|pump;5e4;1|valve;5e4;1", "'λ' is not read"),
        (
            YEAR + 'columns.mttr = "Down"',
            "name;R;λ;Down|pump;0.1;2e-5;8|valve;0.2;2e-5;8",
            "'R' is not",
        ),
        (YEAR + 'columns.shape = "β"', "name;R;β;η|pump;0.1;1;5e4|valve;0.2;1;5e4", "'R' is not"),
        (
            'columns.reliability = "Rel"',
            "name;Rel;Unreliability;MTTR|pump;0.839289146153;0.5;1|valve;0.839289146153;;",
            "'Unreliability' is not read where",
        ),
    ],
    ids=range(11),
)
def test_a_named_column_of_parts_beats_any_other(load, model, table, words):
    system, notes = load(PARTS + model, table)
    assert list(system.reliability.values()) == pytest.approx([math.exp(-0.1752)] * 2, rel=1e-11)
    said(notes, words)


@pytest.mark.parametrize(
    ("columns", "headings", "cells", "words"),
    [
        ('cov = "Spread"', "mean;Spread;σ", "300;0.1;31", "'σ' is not read"),
        ('cov = "Spread"', "mean;Spread;SD", "300;0.1;80", "'SD' is not read"),
        ('std = "Spread"', "mean;Spread;CV", "300;30;12", "'CV' is not read"),
        ('mean = "Xm"', "Xm;μ;SD;Min;Max", "300;7;30;200;400", "'Min'.* is not read"),
    ],
)
def test_a_named_column_of_variables_beats_any_other(load, columns, headings, cells, words):
    table = f"name;distribution;{headings}|R;normal;{cells}|S;normal;{cells}"
    state, notes = load(f"{VARIABLES}columns.{columns}", table)
    assert repr(state.variables["R"]) == "Normal(mean=300, std=30)"
    said(notes, words)


def test_lifetimes_as_lists_give_them(load):
    def both(table):
        model, notes = load(PARTS + YEAR + 'time_unit = "hour"', table)
        assert list(model.reliability.values()) == pytest.approx(
            [math.exp(-0.1), math.exp(-0.2)], 1e-4
        )
        return notes

    said(both("name;MTBF;Unit|pump;87600;h|valve;5;years"), "")
    said(both("name;λ (1/yr);MTBF (years)|pump;0.1;10|valve;0.2;"), "agrees")
    said(both("name;β;η (years)|pump;1;10|valve;1;5"), "")
    said(both("name;R (1 year);MTBF (years)|pump;0.90484;|valve;;5"), "are for 1 year")


@pytest.mark.parametrize(
    ("units", "is_noted"),
    [
        *((pair, False) for pair in ("MPa;N/mm²", "kNm;kN", "ksi;kip/in^2", "kPa;-", "m/s;m s-1")),
        *(
            (pair, True)
            for pair in ("MNm;kNm", "ksi;psi", "t;kN", "in;mm", "Mpa;KPa", "x1000;", "au;m")
        ),
    ],
)
def test_units_that_may_not_be_one_system_are_named(load, units, is_noted):
    table = HEAD + ";unit|R;normal;3;1;{}|S;normal;1;1;{}".format(*units.split(";"))
    said(load(VARIABLES, table)[1], "not converted" * is_noted)


def test_a_constant_that_stands_in_is_named(load):
    model, notes = load(
        PARTS + "constants.reliability = 0.9", "name;Qty;Zuverl.|pump;2;0.5|valve;1;0.6"
    )
    assert model.reliability == pytest.approx({"pump": 0.81, "valve": 0.9})
    said(notes, r"'Zuverl.' is not read, while \[constants\] gives reliability.*columns\.")


def test_a_merged_cell_holds_for_each_of_its_rows(load):
    table = workbook((), ["B2:B3"], S=[*HALF[:2], ["valve"]])
    assert load(PARTS + "constants.reliability = 1", table)[0].reliability["valve"] == 0.995


def test_formulas_that_a_script_left_uncalculated(load):
    rows = [ROWS[0], ["pump", "=1-EXP(-0.1)"], ["valve", 0.1]]
    table = edited(workbook(S=rows), "xl/worksheets/sheet2.xml", rb"<v ?/>|<v></v>", b"<v>0</v>")
    with pytest.raises(InputError, match=r"row 2: .*no saved value.*recalculate"):
        load(PARTS, table)
    said(load(PARTS, edited(table, "xl/workbook.xml", rb'fullCalcOnLoad="1"', b""))[1], "has 0 as")


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_the_three_kinds_of_workbook(command, kind):
    """They have a hidden sheet, a title, merged cells, a comment, formats and a formula."""
    status, result, errors = command("system", DATA / "workbooks" / f"{kind}.toml", "--json")
    (read,) = result["read"]
    fails = {name: row["unreliability"] for name, row in read["rows"].items()}
    expected = {
        "pump": 0.005,
        "valve": 0.008,
        "fan 1": 1 - math.exp(-0.1),
        "seal": 2e-4,
        "hose": 2e-4,
    }
    assert (status, read["sheet"], fails) == (0, "Parts", pytest.approx(expected))
    assert result["reliability"] == pytest.approx(math.prod(1 - q for q in expected.values()))
    said(errors, "row 11.*\n.*'Mass \\(kg\\)' is not read\n$")


def test_optimising_a_parts_list_gives_it_as_read(command):
    budget = "--algorithm", "de", "--iterations", "5"
    _, result, _ = command("run", ROOT / "examples/skid-spares.toml", *budget, "--json")
    assert result["read"][0]["rows"]["pump"]["failure_rate"] == pytest.approx(18e-6)


@pytest.mark.parametrize(
    ("pattern", "replacement", "words"),
    [
        (
            rb"<table:table-row ",
            b'<table:table-row table:number-rows-repeated="999999999" ',
            "limits",
        ),
        (rb'(office:value="0.5")', rb'\1 table:number-columns-repeated="999999999"', "limits"),
        (rb'rows-spanned="2"', b'rows-spanned="999999999"', "limits"),
        (rb"\?>", b'?><!DOCTYPE a [<!ENTITY b "c">]>', "entity"),
        (rb'office:value="0\.095\d+"', b"", "no saved value"),
        (rb"</office:body>", b"", "not a sound ods"),
    ],
)
def test_faulty_ods(load, pattern, replacement, words):
    data = (DATA / "workbooks" / "parts.ods").read_bytes()
    data = edited(
        data, "content.xml", rb' table:number-rows-repeated="\d+"|(?=</office:body>)', b""
    )
    with pytest.raises(InputError, match=words):
        load(PARTS.replace("valve", "fan 1"), edited(data, "content.xml", pattern, replacement))


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.sampled_from(["xls", "ods"]), st.floats(0, 1), st.binary(min_size=1, max_size=4))
def test_a_damaged_workbook_is_read_or_refused(tmp_path_factory, kind, share, noise):
    folder, data = (
        tmp_path_factory.getbasetemp(),
        (DATA / "workbooks" / f"parts.{kind}").read_bytes(),
    )
    place = int(share * len(data))
    (folder / f"parts.{kind}").write_bytes(data[:place] + noise + data[place + len(noise) :])
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            model = jaxrel.load_model(shutil.copy(DATA / "workbooks" / f"{kind}.toml", folder))
    except InputError as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert len(model.reliability) == 5


LOAD = "Gumbel(mean=150, std=20)"
HEAD = "name;distribution;mean;std"


@pytest.mark.parametrize(
    ("table", "resistance", "words"),
    [
        (
            "Variable;Distribution type;Mean (MPa);Std. deviation (MPa)"
            "|R;Gaussian;300;30|S;Type I largest;150;20",
            "Normal(mean=300, std=30)",
            "",
        ),
        (
            "Variable;Symbol;Type;μ;σ|Yield strength;R;LN;300;30|Load;S;Gumbel max;150;20",
            "LogNormal(mean=300, std=30)",
            "mu and sigma",
        ),
        (
            "Random variable;PDF;Mean value μ;C.O.V. (%);SD"
            "|Strength, R (MPa);Log-normal distribution;300;10;N/A"
            "|Load (S);Extreme value type 1 (max);150;–;20",
            "LogNormal(mean=300, std=30)",
            "",
        ),
        (
            "Variable;Distribution;Mean;Standard|;;value;deviation|Resistances|R;N;300;30|S;EV-I;150;20|Total;;450;",
            "Normal(mean=300, std=30)",
            "(?s)row 3.*row 6.*read as gumbel",
        ),
        (
            HEAD + ";Location|R;Weibull;300;30;100|S;gumbel;150;20;",
            "Weibull(mean=300, std=30, loc=100)",
            "as the lower end",
        ),
        (
            HEAD + ";Location|R;LN;300;30;5.7|S;gumbel;150;20",
            "LogNormal(mean=300, std=30)",
            "may mean mu",
        ),
        (
            HEAD + ";Location|R;weibull;300;30;Bay 3|S;gumbel;150;20",
            "Weibull(mean=300, std=30)",
            "",
        ),
        (
            HEAD + ";Lower limit|R;normal;300;30;250|S;gumbel;150;20;",
            "Normal(mean=300, std=30)",
            "'Lower limit' is not read.*truncate_lower",
        ),
        (
            HEAD + ";Lower limit;Upper limit|R;rectangular;;;2;3|S;gumbel;150;20",
            "Uniform(lower=2, upper=3)",
            "",
        ),
        (
            HEAD + ";Bias;Unit|R;normal;300;30;1.1;MPa|S;gumbel;150;20;1;GPa",
            "Normal(mean=300, std=30)",
            "'Bias' is not read\n.*R in MPa, S in GPa",
        ),
    ],
)
def test_tables_of_random_variables(load, table, resistance, words):
    state, notes = load(VARIABLES, table)
    assert [repr(variable) for variable in state.variables.values()] == [resistance, LOAD]
    said(notes, words)


TWO = "|pump;0.5|valve;0.8"
BOTH = "|R;normal;300;10|S;normal;150;10"
REFUSED = [
    (VARIABLES, "name;distribution;Mean;SD (%)" + BOTH, r'columns.cov = "SD \(%\)"'),
    (VARIABLES, HEAD + BOTH + "%", "row 3: std is a percentage"),
    (VARIABLES, "name;distribution;Mean (%);SD" + BOTH, "mean is in percent"),
    (VARIABLES, "name;distribution;Mean (GPa);SD (MPa)" + BOTH, "has GPa and .* has MPa"),
    (VARIABLES, HEAD + "|;;GPa;MPa" + BOTH, "has GPa and .* has MPa"),
    (VARIABLES, "name;distribution;Mean (×10³);SD" + BOTH, "is scaled"),
    (VARIABLES, "name;distribution;ln X;|;;Mean;SD" + BOTH, "is scaled"),
    (VARIABLES, "name;distribution;Mean;Streuung" + BOTH, "Not read: 'Streuung'.*columns.std"),
    (VARIABLES, HEAD + BOTH.replace("normal", "Type II", 1), "unknown distribution"),
    (VARIABLES + 'columns.std = "Spread"', HEAD + BOTH, "columns.std names 'Spread'"),
    (VARIABLES + 'columns.sdt = "std"', HEAD + BOTH, "columns: unknown key"),
    (PARTS, "name;reliability;Backs up|pump;0.9;valve|Valve;0.8;pump", "Did you mean 'Valve'"),
    (PARTS + YEAR, "name;MTBF;Unit|pump;5e4;h|valve;5000;days", "row 3: .*time_unit"),
    (PARTS + YEAR, "name;λ;Unit|pump;0.1;years|valve;0.1;", "'years', which is no known unit"),
    (PARTS + YEAR + 'time_unit = "h"', "name;MTBF (h);Unit|pump;9;days|valve;9;", "both in"),
    (VARIABLES, "name;distribution;Mean (kNm);SD (Nm)" + BOTH, "has kNm and .* has Nm"),
    (PARTS, "name;Zuverlässigkeit" + TWO, "columns.reliability ="),
    (PARTS, "name;Pf (1 year);Pf (5 years)|pump;0.1;0.4|valve;0.1;0.4", "columns.reliability ="),
    (PARTS, "name;unreliability|Wet side;|;[%]" + TWO, "row 3: '.%.' may be a unit"),
    (PARTS, "name;Unreliability (ppm)" + TWO + "%", "another scale"),
    (PARTS, "name;Unreliability (ppm)|;%" + TWO, "both in"),
    (PARTS, "name;Unreliability (1/h)" + TWO, "is scaled"),
    (PARTS, "name;reliability|pump;#N/A|valve;1", "found '#N/A'"),
    (PARTS + YEAR, "name;MTBF (years)" + TWO, "time_unit"),
    (PARTS + YEAR, "name;MTBF (cycles)" + TWO, "no known unit"),
    (PARTS + YEAR, "name;Failure rate (per demand)" + TWO, "no known unit"),
    (PARTS + YEAR, "name;Failure rate (10^6 h)" + TWO, "is scaled"),
    (PARTS + 'constants = { a = "b", b = "a" }', "", "defined by one another"),
    (PARTS, "name;reliability|;0.9|;0.8", "column of names, 'name', is empty"),
    (PARTS + "constants.reliability = 0.9", "name;reliability|Total;0.9", "no row has a name and"),
    (VARIABLES, HEAD + "|;normal;1;1", "column of names"),
    (VARIABLES, HEAD + ";size|R;normal;1;1;1e9", "size must be at most 1,000,000"),
    (VARIABLES, HEAD + ";size|R;normal;1;1;6e5|S;normal;1;1;6e5", "1,200,000 are random"),
    (VARIABLES + "correlation.R.S = 0.1", HEAD + ";size|R;normal;1;1;1e5", "with a correlation"),
    (PARTS + YEAR, "name;λ|pump;low|valve;high", "row 2: column failure_rate: expected a number"),
    (PARTS + 'columns = { mtbf = "X", MTBF = "Y" }', "", "mtbf is given twice"),
    (PARTS + 'columns = { mtbf = "X", mttr = "X" }', "", "mtbf and mttr both name 'X'"),
    (PARTS, workbook({"B2": "h:mm"}, S=HALF), "found the time 00:07:12"),
    (PARTS, workbook({"B2": "d-mmm"}, S=ROWS), "expected a number"),
    (PARTS + YEAR, "name;MTBF (mm:ss)|pump;8:30|valve;8:30", "'mm:ss', which is no known"),
    (PARTS + YEAR, "name;MTBF (h:mm)|pump;8.30|valve;8:30", "'h:mm', which is no known"),
    (PARTS + YEAR + 'time_unit = "h"', "name;MTBF (min)|pump;8:30|valve;1", "both in 'h' and"),
]


@pytest.mark.parametrize(("model", "table", "words"), REFUSED, ids=[r[2] for r in REFUSED])
def test_what_is_in_doubt_is_refused(load, model, table, words):
    with pytest.raises(InputError, match=words):
        load(model, table)


def test_a_formula_wherever_a_number_goes(load):
    text = 'structure = "series(a, b)"\nconstants = { rate = "1 / life", life = 1e5, time = 10 }\n'
    text += 'components = { a = "exp(-rate * time)", b = { unreliability = "=2%" } }'
    assert load(text, time=1e5)[0].reliability == {"a": math.exp(-1), "b": 0.98}
    text = 'g = "R - d"\nconstants.k = 200\nvariables.d = "k / 2"\n'
    state, _ = load(
        text + 'variables.R = { distribution = "normal", mean = "1.5 * k", std = "√k²" }'
    )
    assert (repr(state.variables["R"]), state.variables["d"]) == ("Normal(mean=300, std=200)", 100)
    text = 'objective = "x + y"\nvariables.x = { lower = "-PI()", upper = 1 }\n'
    problem, _ = load(text + 'variables.y.choices = ["1/16", 2]')
    assert problem.lower.tolist() == [-math.pi, 0.0625]


def test_log_is_natural_and_says_so_where_a_spreadsheet_may_be_meant(load):
    for g, words in (("LOG(R)", "ln or log10"), ("=log(R)", "ln or log10"), ("log(R)", "")):
        state, notes = load(
            f'g = "{g}"\nvariables.R = {{ distribution = "normal", mean = 3, std = 1 }}'
        )
        assert state.g(R=math.e) == pytest.approx(1)
        said(notes, words)


def test_a_sweep_never_leaves_a_worked_out_number_stale(command, load, tmp_path):
    load(
        'g = "R - k"\nconstants.k = 2\nvariables.R = { distribution = "normal", mean = "2 * k", std = 1 }',
        "k|1|3",
    )
    status, _, errors = command(
        "reliability", tmp_path / "model.toml", "--sweep", tmp_path / "table"
    )
    assert status == 2 and "k cannot be swept" in errors


def test_the_command_shows_the_values_as_read(command, load, tmp_path):
    load(PARTS, "Part;Pf (ppm)|pump;5000|valve;8000")
    output = command("system", tmp_path / "model.toml")[1].partition("As read from")[2]
    assert re.search(r"pump +0\.005\n", output) and "unreliability from 'Pf (ppm)'" in output
