import dataclasses
import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxrel
from jaxrel._runtime import programs
from jaxrel._runtime.description import Describer, Indescribable
from jaxrel._runtime.store import Store
from jaxrel.kernels import vecmath
from jaxrel.problems import formula


@dataclasses.dataclass(frozen=True)
class Foreign:
    scale: float = 1.0


class OwnAlgorithm(jaxrel.algorithms.DE):
    pass


@functools.wraps(vecmath.log)
def disguised(x):
    return x


def circular():
    loop = []
    loop.append(loop)
    return loop


@pytest.mark.parametrize(
    "thing",
    [
        lambda x: x,
        disguised,
        jax.jit(disguised),
        Foreign(),
        OwnAlgorithm(),
        jax.tree.structure(OwnAlgorithm()),
        functools.partial(vecmath.once, Foreign()),
        Partial(functools.partial(disguised)),
        jaxrel.black_box(np.sum),
        np.random.default_rng(0).random,
        np.array([None]),
        circular(),
    ],
)
def test_what_is_not_wholly_jaxrels_has_no_description(thing):
    with pytest.raises(Indescribable):
        Describer()((1, thing))


def test_things_that_differ_have_different_descriptions():
    def things():
        return [
            *(1, 1.0, True, "1", 0.0, -0.0, None, (1,), [1], ((1,),), np.float64(1), np.ones(())),
            *(np.zeros(2), np.zeros(4, "f"), np.zeros(2, int), np.zeros((1, 2))),
            *(np.arange(5000) == k for k in (2500, 2501)),
            *({"a": 1, "b": 2}, {"b": 2, "a": 1}),
            *(formula.parse(text, "xy") for text in ("x", "y", "x + 1", "x + 1.0000000000000002")),
            *(jaxrel.problems.get(f"classic/f{k}").objective for k in (1, 2)),  # two closures
            *(functools.partial(vecmath.once, k) for k in (1, 2)),
            *(jax.tree.structure(jaxrel.algorithms.DE(polish=p)) for p in (True, False)),
            *(jnp.sin, jnp.cos),
        ]

    first, second = ([Describer()(thing) for thing in things()] for _ in range(2))
    assert first == second
    assert len(set(first)) == len(first)


def test_every_function_of_the_catalogue_and_every_algorithm_has_a_description():
    names = [name for name in jaxrel.problems.names() if not name.startswith("cec")]
    for problem in map(jaxrel.problems.get, [*names, "cec2017/f30", "cec2005/f2"]):
        roles = "objective", "constraints", "equalities", "g"
        assert Describer()([getattr(problem, role, None) for role in roles])
    for name in jaxrel.algorithms.names():
        assert Describer()(jax.tree.structure(jaxrel.algorithms.get(name)))


def test_another_jax_or_other_settings_make_a_new_entry(tmp_path, monkeypatch):
    def key():
        return Store(tmp_path / "store").entry(vecmath.once).key

    keys = [key()]
    assert key() == keys[0]
    with jax.default_matmul_precision("bfloat16"):
        keys.append(key())
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    keys.append(key())
    monkeypatch.setattr(jax, "__version__", "99.0")
    keys.append(key())
    assert len(set(keys)) == 4


def test_a_damaged_or_misplaced_entry_is_not_read(tmp_path):
    store = Store(tmp_path / "store")
    store.entry(1).write("one")
    (path,) = store.folder.iterdir()
    whole = path.read_bytes()
    assert store.entry(1).read() == "one"
    path.with_stem(store.entry(2).key).write_bytes(whole)
    assert store.entry(2).read() is None
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        assert store.entry(1).read() is None


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_what_others_can_write_is_not_read(tmp_path):
    store = Store(tmp_path / "store")
    store.entry(1).write("one")
    next(store.folder.iterdir()).chmod(0o666)
    assert store.entry(1).read() is None
    store.folder.chmod(0o775)
    with pytest.raises(PermissionError):
        Store(store.folder)


@pytest.mark.parametrize("function", [jnp.sin, jnp.linalg.inv])  # the second is rewritten
def test_a_donated_argument_is_given_up(function):
    device = jax.devices()[0]
    for donate in ((), (0,)):
        x = jax.device_put(2 * np.eye(3), device) + 0
        found = programs.compile_for([device], function, x, donate=donate).on(device)(x)
        np.testing.assert_allclose(found, function(2 * np.eye(3)))
        assert x.is_deleted() == bool(donate)


def test_names_are_imported_on_first_use_even_inside_a_trace():
    script = """
import pickle, sys, jax, jaxrel
assert jax.config.jax_enable_x64 and set(jaxrel.__all__) <= set(dir(jaxrel))
assert not {"jaxrel.algorithms", "scipy", "pandas", "pydantic"} & set(sys.modules)
with jax.checking_leaks():
    jax.make_jaxpr(lambda x: ([getattr(jaxrel, n) for n in jaxrel.__all__], jaxrel.problems.names(), x)[2])(1)
from jaxrel import *
assert pickle.loads(pickle.dumps(form)) is form and not hasattr(jaxrel, "from")
"""
    subprocess.run([sys.executable, "-c", script], check=True)
