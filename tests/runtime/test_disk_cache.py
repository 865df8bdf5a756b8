import collections
import dataclasses
import functools
import os
import subprocess
import sys
import threading
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxrel
from jaxrel.kernels import background, vecmath
from jaxrel.kernels.compiler import disk_cache, memory_cache, options, programs
from jaxrel.kernels.compiler.description import Describer, Indescribable
from jaxrel.kernels.compiler.disk_cache import DiskCache, Entry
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
        functools.partial(jnp.dot, np.ones(2)),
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
        return DiskCache(tmp_path / "store", 1e9).entry(vecmath.once).key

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
    store = DiskCache(tmp_path / "store", 1e9)
    store.entry(1).write(lambda: "one")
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
    store = DiskCache(tmp_path / "store", 1e9)
    store.entry(1).write(lambda: "one")
    next(store.folder.iterdir()).chmod(0o666)
    assert store.entry(1).read() is None
    store.folder.chmod(0o775)
    with pytest.raises(PermissionError):
        DiskCache(store.folder, 1e9)


@pytest.fixture
def restart(monkeypatch, tmp_path, quick_compile):
    """Forget what a new process would not know, and set these variables of its environment."""

    def restart(**environment):
        background.finish()
        monkeypatch.setattr(memory_cache, "_cache", collections.OrderedDict())
        for name in ("JAXREL_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"):
            monkeypatch.delenv(name, raising=False)
        for name, value in environment.items():
            monkeypatch.setenv(name, str(value))
        disk_cache._open.cache_clear()

    monkeypatch.chdir(tmp_path)
    yield restart
    restart()


def lowest(centre):
    problem = jaxrel.Problem(lambda x: (x[0] - centre) ** 2, [-9], 9)
    return jaxrel.optimize(problem, "de", iterations=40).best


@pytest.mark.cpu
def test_a_later_process_compiles_only_what_is_new_and_gives_the_same_digits(
    restart, compilations, tmp_path
):
    restart(JAXREL_CACHE_DIR=tmp_path)
    first = lowest(1.0)
    for centre, expected in ((1.0, 0), (2.0, 1)):
        restart(JAXREL_CACHE_DIR=tmp_path)
        compilations.clear()
        found = lowest(centre)
        assert len(compilations) == expected and found.x == pytest.approx([centre], abs=1e-3)
        assert (found.value == first.value) == (centre == 1)


def test_damaged_entries_are_written_again_in_silence(restart, compilations, tmp_path):
    restart(JAXREL_CACHE_DIR=tmp_path)
    first = lowest(1.0).value
    restart(JAXREL_CACHE_DIR=tmp_path)
    paths = list(tmp_path.glob("*/*.entry"))
    for index, path in enumerate(paths):
        path.write_bytes(path.read_bytes()[: index * path.stat().st_size // len(paths)])
    for expected in (len(paths), 0):
        compilations.clear()
        assert lowest(1.0).value == first and len(compilations) == expected
        restart(JAXREL_CACHE_DIR=tmp_path)


def test_a_program_that_sorts_is_stored_though_it_has_run(
    restart, compilations, tmp_path, monkeypatch
):
    values, has_run, write = np.random.default_rng(0).random(500), threading.Event(), Entry.write
    monkeypatch.setattr(Entry, "write", lambda *given: has_run.wait(30) and write(*given))
    for expected in (1, 0):
        restart(JAXREL_CACHE_DIR=tmp_path)
        compilations.clear()
        assert np.array_equal(programs.call(jnp.argsort, values), np.argsort(values))
        has_run.set()
        assert len(compilations) == expected


def test_the_oldest_entries_go_and_other_programs_files_stay(restart, tmp_path):
    others = {tmp_path / f"jit_f-{0:064x}-cache": b"\x28\xb5\x2f\xfd of another codec"}
    others[tmp_path / f"jit_f-{1:064x}-cache"] = zlib.compress(os.urandom(2_000_000))
    for path, content in others.items():
        path.write_bytes(content)
    restart(JAX_COMPILATION_CACHE_DIR=tmp_path, JAXREL_CACHE_MB=1)
    for number in range(6):
        (entry := disk_cache.entry(number)).write(lambda: os.urandom(300_000))
        os.utime(entry._path, (1e9 + number, 1e9 + number))
        assert disk_cache.entry(0).read() is not None  # which marks it as used
    assert [k for k in range(6) if disk_cache.entry(k).read()] == [0, 4, 5]
    assert {path: path.read_bytes() for path in others} == others
    restart(JAXREL_CACHE_DIR=tmp_path, JAXREL_CACHE_MB="1 GB")
    with pytest.raises(jaxrel.InputError, match="JAXREL_CACHE_MB"):
        lowest(1.0)


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
@pytest.mark.parametrize("variable", ["JAXREL_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"])
def test_the_folder_is_expanded_and_private_whatever_the_umask(restart, tmp_path, variable):
    restart(HOME=tmp_path / "home", **{variable: "~/x"})
    umask = os.umask(0o002)
    try:
        disk_cache.entry(1).write(lambda: "one")
    finally:
        os.umask(umask)
    (path,) = tmp_path.glob("home/x/*/*")
    assert (path.stat().st_mode & 0o777, path.parent.stat().st_mode & 0o777) == (0o600, 0o700)
    assert not Path("~").exists()


@pytest.mark.parametrize("folder", ["gs://bucket/cache", "file/below"])
def test_a_folder_that_cannot_be_used_gives_one_warning(restart, folder):
    Path("file").touch()
    restart(JAXREL_CACHE_DIR=folder)
    with pytest.warns(RuntimeWarning, match="cannot use its disk cache") as warned:
        assert lowest(1.0).x == pytest.approx([1], abs=1e-3)
    assert len(warned) == 1 and list(Path().iterdir()) == [Path("file")]


def test_a_full_disk_gives_one_warning(restart, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    restart(JAXREL_CACHE_DIR=tmp_path)
    monkeypatch.setattr(disk_cache, "write_atomically", full)
    with pytest.warns(RuntimeWarning, match="No space left") as warned:
        assert lowest(1.0).x == pytest.approx([1], abs=1e-3)
        background.finish()
    assert len(warned) == 1


@pytest.mark.cpu
def test_an_option_that_the_compiler_does_not_know_is_left_out_with_a_warning(monkeypatch, restart):
    restart(JAXREL_CACHE_DIR="")
    monkeypatch.setitem(options.CPU_OPTIONS, "xla_cpu_no_such_option", True)
    with pytest.warns(RuntimeWarning, match="xla_cpu_no_such_option"):
        assert programs.call(jnp.negative, np.ones(())) == -1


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
