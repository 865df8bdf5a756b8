"""A program written for a release keeps working, and what it stored keeps opening."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import quick
import released
import stored_study
from bowl import bowl
from places import DATA

import jaxrel
from jaxrel._study import revisions

RELEASED = json.loads((DATA / "interface-0.1.0.json").read_text())
RECORDED = dict(np.load(DATA / "results-0.1.0.npz"))
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def breaks(old, new):
    """How a call that suits the ``old`` arguments could fail with the ``new`` ones."""
    placed = [argument[:2] for argument in old if argument[1] in BY_POSITION]
    if [argument[:2] for argument in new[: len(placed)]] != placed:
        yield f"{placed} became {new[: len(placed)]}"
    now = {name: (kind, default) for name, kind, default in new}
    for name, _, default in old:
        # A required argument may become optional.
        if name not in now or default not in (now.pop(name)[1], None):
            yield f"{name} is gone, or has another default"
    for name, (kind, default) in now.items():
        if default is None and not kind.startswith("VAR"):
            yield f"{name} is new and required"


def test_the_comparison_sees_each_kind_of_break():
    x, y = ["x", "POSITIONAL_OR_KEYWORD", None], ["y", "POSITIONAL_OR_KEYWORD", "1"]
    key = ["key", "KEYWORD_ONLY", "0"]
    assert not list(breaks([x, key], [x, y, key]))
    for new in ([y, x, key], [x], [x, [*key[:2], "1"]], [x, key, ["z", "KEYWORD_ONLY", None]]):
        assert list(breaks([x, key], new))


def test_released_names_and_arguments():
    now = released.interface()
    assert not RELEASED["python"].keys() - now["python"].keys()
    faults = {
        name: list(breaks(old, now["python"][name])) for name, old in RELEASED["python"].items()
    }
    assert not {name: found for name, found in faults.items() if found}
    for kind, names in RELEASED["names"].items():
        assert set(names) <= set(now["names"][kind])


def test_released_populations_and_budgets():
    now = released.interface()["defaults"]
    assert {name: now[name] for name in RELEASED["defaults"]} == RELEASED["defaults"]


def test_released_commands_and_flags():
    now = released.interface()["commands"]
    for command, flags in RELEASED["commands"].items():
        assert {flag: now[command].get(flag) for flag in flags} == flags
        assert not [flag for flag in now[command].keys() - flags.keys() if now[command][flag][0]]


# The polish is documented to improve, and its revision has risen since these were recorded.
UNCHANGED = [name for name in RECORDED if "polish" not in name or revisions.POLISH == 1]


@pytest.mark.cpu  # where they were recorded. An accelerator draws its samples in larger blocks.
@pytest.mark.parametrize("name", quick.sample(UNCHANGED, "de", "hssatlbo", "black box"))
def test_a_seed_gives_the_released_result(name, quick_compile):
    """To rounding, as machines differ. `released.py compare` looks at the bits."""
    found, recorded = released.RESULTS[name](), RECORDED[name]
    if name in ("form", "intervals"):  # the last entry counts calls, which rounding may change
        found, recorded = found[:-1], recorded[:-1]
    if name == "allocation":  # two optima tie, which swap the second subsystem and the fourth
        found, recorded = np.sort(found), np.sort(recorded)
    tolerance = 1e-4 if name == "float32" else 1e-6
    np.testing.assert_allclose(found, recorded, rtol=tolerance, atol=tolerance)


def test_model_files_of_format_1_open():
    kinds = {path.stem: jaxrel.load_model(path) for path in released.MODELS.glob("*.toml")}
    assert {name: type(model).__name__ for name, model in kinds.items()} == {
        **{"beam": "LimitState", "footing": "LimitState", "vessel": "Problem", "study": "dict"},
        **{"cooling": "SystemModel", "feeders": "SystemModel"},
    }
    design = np.array([13, 7, 42.0984455958549, 176.6365958424394])
    assert kinds["vessel"].objective(design) == pytest.approx(6059.714335)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_what_each_release_stored_resumes_only_unchanged(tmp_path, release, quick_compile):
    shutil.unpack_archive(DATA / f"study-{release}.zip", tmp_path)
    study = jaxrel.load_study(tmp_path)
    stored = pd.read_csv(tmp_path / "table.csv", converters={"value": float})
    assert study.table[stored.columns].to_dict() == stored.to_dict()
    assert study.table.maximize.tolist() == [False] * 3 + [True] * 3
    for changed in (
        {"plateau": stored_study.plateau(centre=2.0)},
        {"plateau": stored_study.plateau(offset=2.5)},
        {"box": stored_study.boxed(centre=2.0)},
    ):
        with pytest.raises(jaxrel.InputError, match="conflicts with the stored one"):
            stored_study.run(tmp_path, **changed)
    grown, fresh = stored_study.run(tmp_path, runs=5), stored_study.run(None, runs=5)
    assert grown.table[grown.table.run < 3].reset_index(drop=True).equals(study.table)
    np.testing.assert_allclose(grown.table.value, fresh.table.value)
    with pytest.warns(RuntimeWarning, match="the diversity of only some iterations"):
        np.testing.assert_allclose(grown.diversity(), fresh.diversity(), rtol=0.1)


def test_a_study_folder_of_format_1_opens_whole_reports_and_grows(tmp_path, quick_compile):
    shutil.unpack_archive(DATA / "study-format-1.zip", tmp_path)
    study = jaxrel.load_study(tmp_path)
    stored = pd.read_csv(tmp_path / "table.csv", converters={"value": float})
    assert study.table.value.tolist() == stored.value.tolist() and len(stored) == 12
    assert "bowl" in study.report().read_text(encoding="utf-8")

    options = {"runs": 5, "evaluations": 200, "population": 10, "history": 4, "dim": 2}
    plan = ["classic/f1", bowl(name="bowl")], [{"name": "de", "scale": [0.5, 0.7]}]
    grown = jaxrel.run_study(*plan, out=tmp_path, **options)
    kept = grown.table[grown.table.run < 3].reset_index(drop=True)
    pd.testing.assert_frame_equal(kept, study.table, check_exact=True)
    for cell in study.summary().index:
        np.testing.assert_array_equal(grown.points(*cell)[:3], study.points(*cell))
        np.testing.assert_array_equal(grown.history(*cell)[:3], study.history(*cell))
    np.testing.assert_allclose(grown.table.value, jaxrel.run_study(*plan, **options).table.value)
