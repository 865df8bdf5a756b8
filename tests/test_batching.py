import importlib.util
import types
from pathlib import Path

import jax
import pytest

import jaxrel
from jaxrel import _batching


def accelerator(memory):
    return types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})


def test_an_accelerator_gets_one_wide_group_unless_memory_forbids():
    roomy = _batching.lay_out(1000, 10**5, 10**6, devices=[accelerator(16e9), accelerator(16e9)])
    assert (roomy.width, len(roomy.lanes)) == (500, 2)
    assert _batching.lay_out(1000, 10**5, 10**6, devices=[accelerator(6e8)]).width == 250


def test_a_cpu_uses_every_core_with_one_width():
    few, many = (_batching.lay_out(count, 10**4, 10**5) for count in (3, 100_000))
    assert few.width == many.width
    assert len(many.lanes) == _batching.cores()


def test_64_bit_mode_must_stay_on():
    with jax.enable_x64(False), pytest.raises(jaxrel.InputError, match="64-bit"):
        jaxrel.optimize("rrap/series", "de")


def test_the_import_check_finds_a_backward_import(tmp_path):
    path = Path(__file__).parents[1] / ".ci" / "check_imports.py"
    spec = importlib.util.spec_from_file_location("check_imports", path)
    spec.loader.exec_module(check := importlib.util.module_from_spec(spec))
    (tmp_path / "kernels").mkdir()
    lines = ["from jaxrel.kernels import random", "from jaxrel import problems", "import jaxrel"]
    (tmp_path / "kernels" / "a.py").write_text("\n".join([*lines, "from ..cli import main"]))
    assert [fault.split(":")[1] for fault in check.faults(tmp_path)] == ["2", "3", "4"]
