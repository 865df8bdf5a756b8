"""Each model gets the Python files of its own folder, as they were when it was loaded."""

import os
import pickle
import py_compile
import statistics
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import pytest

import jaxrel
from jaxrel._study import cluster

MODEL = 'g.python = "model.py:g"\nvariables.R = { distribution = "normal", mean = 9, std = 1 }'
G = "\ndef g(R):\n    return R - loads.K\n"
LAZY = "def g(R):\n    import loads\n    return R - loads.K\n"
ON_PATH = "import pathlib, sys\nsys.path.append(str(pathlib.Path(__file__).parent / 'lib'))\n"
LAYOUTS = {
    "beside": {"model.py": "import loads" + G, "loads.py": "K = {}"},
    "nested": {
        "model.py": "import loads" + G,
        "loads.py": "from snow import *",
        "snow.py": "K = {}",
    },
    "package": {
        "model.py": "import loads" + G,
        "loads/__init__.py": "from .snow import K",
        "loads/snow.py": "import loads\nK = {}",
    },
    "folder": {"model.py": "import site_data.snow as loads" + G, "site_data/snow.py": "K = {}"},
    "lazy": {"model.py": LAZY, "loads.py": "from snow import K", "snow.py": "K = {}"},
    "lazy in a package": {
        "model.py": "from loads import g",
        "loads/__init__.py": "def g(R):\n    from . import snow\n    return R - snow.K",
        "loads/snow.py": "K = {}",
    },
    "set by the model": {"model.py": "import loads\nloads.K = {}\n" + LAZY, "loads.py": "K = 0"},
    "added to the path": {"model.py": ON_PATH + "import loads" + G, "lib/loads.py": "K = {}"},
    "added and lazy": {"model.py": ON_PATH + LAZY, "lib/loads.py": "K = {}"},
    "by importlib": {
        "model.py": "import importlib\nloads = importlib.import_module('loads')" + G,
        "loads.py": "K = {}",
    },
    "cached": {
        "model.py": "import loads\ndef g(R): return R - loads.k(1)",
        "loads.py": "import functools\n@functools.cache\ndef k(n): return k(n - 1) if n else {}",
    },
    "like a library": {"model.py": "import statistics as loads" + G, "statistics.py": "K = {}"},
}


def written(folder, layout, number):
    for name, text in (layout | {"model.toml": MODEL}).items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text.replace("{}", str(number)))
        os.utime(path, (1e9, 1e9))
    return folder / "model.toml"


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_each_model_has_its_own_helpers(tmp_path, layout):
    before = list(sys.path), list(sys.meta_path)
    models = [jaxrel.load_model(written(tmp_path / str(k), layout, k)) for k in (1, 2)]
    for path in (tmp_path / "1").rglob("*.py"):
        py_compile.compile(path)  # it will look fresh, as the time and the size stay the same
    models.append(jaxrel.load_model(written(tmp_path / "1", layout, 3)))
    packed = [cluster._pickle(model.g)[0] for model in models]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda model: model.g(R=9), models * 5)) == [8, 7, 6] * 5
    for folder in "12":
        (tmp_path / folder).rename(tmp_path / f"gone {folder}")  # a worker has no such disk
    assert [pickle.loads(own)(R=9) for own in packed] == [8, 7, 6]
    assert (sys.path, sys.meta_path) == before
    assert "loads" not in sys.modules and sys.modules["statistics"] is statistics


@pytest.mark.parametrize("layout", ["beside", "lazy", "added to the path", "added and lazy"])
def test_the_users_module_of_that_name_is_left_alone(tmp_path, monkeypatch, layout):
    monkeypatch.setitem(sys.modules, "loads", own := types.ModuleType("loads"))
    own.K = 5
    model = jaxrel.load_model(written(tmp_path, LAYOUTS[layout], 1))
    assert model.g(R=9) == cloudpickle.loads(cloudpickle.dumps(model.g))(R=9) == 8
    assert sys.modules["loads"] is own


def test_pickle_finds_a_helper_unless_its_name_has_two_meanings(tmp_path):
    layout = {
        "model.py": "import pickle, fitted\ndef g(R): return R - pickle.loads(pickle.dumps(fitted.Fit())).K",
        "fitted.py": "class Fit: K = {}",
    }
    first = jaxrel.load_model(written(tmp_path / "a", layout, 1))
    assert first.g(R=9) == 8 and b"K" in cluster._pickle(first.g)[0]
    jaxrel.load_model(written(tmp_path / "b", layout, 2))
    with pytest.raises(jaxrel.InputError, match="PicklingError"):
        first.g(R=9)


def test_a_folder_of_data_does_not_hide_a_library(tmp_path):
    layout = {"model.py": "import json\ndef g(R): return R - json.loads('{}')", "json/a.txt": ""}
    assert jaxrel.load_model(written(tmp_path, layout, 2)).g(R=9) == 7


def test_a_faulty_helper_leaves_nothing_behind(tmp_path):
    with pytest.raises(jaxrel.InputError, match="line 1 raised ZeroDivisionError"):
        jaxrel.load_model(written(tmp_path, LAYOUTS["nested"], "1 / 0"))
    assert jaxrel.load_model(written(tmp_path, LAYOUTS["nested"], 4)).g(R=9) == 5
