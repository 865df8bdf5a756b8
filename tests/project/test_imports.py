import runpy

from places import ROOT

faults = runpy.run_path(str(ROOT / ".ci" / "check_imports.py"))["faults"]


def found(root, **files):
    (root / "kernels").mkdir()
    for name, lines in files.items():
        (root / "kernels" / f"{name}.py").write_text("\n".join(lines))
    return list(faults(root))


def test_a_backward_import(tmp_path):
    lines = ["from jaxrel.kernels import random", "from jaxrel import problems", "import jaxrel"]
    named = found(tmp_path, a=[*lines, "from ..cli import main"])
    assert [fault.split(":")[1] for fault in named] == ["2", "3", "4"]


def test_a_circle_through_a_function(tmp_path):
    (fault,) = found(tmp_path, a=["from . import b"], b=["def f():", "    from .a import g"])
    assert "one another" in fault


def test_a_private_name_of_another_module(tmp_path):
    (fault,) = found(tmp_path, a=["def _own(x): return x._own, x._replace(), x._ledger"])
    assert "_ledger is private" in fault


def test_an_inner_part_of_jax_outside_its_folder(tmp_path):
    (fault,) = found(tmp_path, a=["from jax import lax", "from jax.extend.core import Primitive"])
    assert "only jax_internals" in fault


def test_a_class_name_that_is_declared_twice(tmp_path):
    (fault,) = found(tmp_path, a=["class State: pass"], b=["class State: pass"])
    assert "has a class State too" in fault
