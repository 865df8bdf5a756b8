"""A black box's store: what is reused, what never is, and what happens to the file."""

import collections
import contextlib
import math
import os
import pickle
import signal
import sqlite3
import subprocess
import sys
import textwrap
import types

import jax
import numpy as np
import pytest

import jaxrel
from jaxrel.problems import call_store, stored_model

pytestmark = pytest.mark.usefixtures("quick_compile")
VARIABLES = {"R": jaxrel.Normal(10, 1), "S": jaxrel.Normal(6, 1.5)}
POINTS = np.array([[1.0, 2], [3, 4], [1, 2], [0.0, 1], [-0.0, 1], [3, 4]])


@pytest.fixture
def store(tmp_path):
    return tmp_path / "calls.sqlite"


def as_in_a_new_process():
    stored_model._same_whole.clear()
    stored_model._same_value.clear()


def batch(box, points=POINTS):
    return np.asarray(jax.vmap(box)(points))


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64():
        yield


def rows_in(store):
    with contextlib.closing(sqlite3.connect(store)) as database:
        return database.execute("SELECT count(*) FROM calls").fetchone()[0]


def margin(R, S):
    return R - S - 0.02 * S * S


def modes(R, S):
    return {"yield": R - S, "sag": 11 - S}


def angle(x):
    return np.copysign(x[..., 1], x[..., 0])


def test_analyses_share_their_calls_and_give_the_same_bits(store):
    asked = []

    def g(R, S):
        asked.append((R, S))
        return margin(R, S)

    def analyses(box):
        state = jaxrel.LimitState(box, VARIABLES)
        first, second = jaxrel.form(state), jaxrel.sorm(state)
        sampled = jaxrel.failure_probability(state, "monte-carlo", max_calls=100)
        return [(r.pf, r.calls, r.status) for r in (first, second, sampled)]

    plain = jaxrel.black_box(g)
    expected, needed = analyses(plain), set(asked)
    asked.clear()
    box = jaxrel.black_box(g, store=store)
    assert analyses(box) == expected
    assert sorted(asked) == sorted(needed)
    assert (box.paid, box.paid + box.reused) == (len(needed), plain.paid)
    assert box.reused >= expected[0][1]

    again = jaxrel.black_box(g, store=store)
    assert analyses(again) == expected
    R, S = asked[3]
    assert again(S=S, R=R) == again(R, S) == margin(R, S)
    assert (again.paid, again.store.paid) == (0, len(needed))


@pytest.mark.thorough
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_dict_of_modes(store, vectorized):
    def solve(**options):
        box = jaxrel.black_box(modes, vectorized=vectorized, **options)
        result = jaxrel.form(jaxrel.LimitState(box, VARIABLES))
        return (
            box,
            [(name, own.beta, own.calls) for name, own in result.modes.items()],
            result.calls,
        )

    expected = solve()[1:]
    for pays in (True, False):
        box, *found = solve(store=store)
        assert (tuple(found), bool(box.paid)) == (expected, pays)
    assert box(R=10.0, S=6.0) == {"yield": 4, "sag": 5} and not box.paid


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("vectorized", [False, True])
def test_repeats_in_a_batch_are_paid_once(store, vectorized, workers):
    box = jaxrel.black_box(angle, vectorized=vectorized, workers=workers, store=store)
    assert box(POINTS[1]) == 4
    assert batch(box).tolist() == angle(POINTS).tolist()
    assert (box.paid, box.reused, rows_in(store)) == (4, 3, 4)


def test_direct_batches_share_their_rows(store):
    box = jaxrel.black_box(modes, vectorized=True, store=store)
    R, S = POINTS.T
    box(R=R[:2], S=S[:2])
    np.testing.assert_equal(box(R, S=S), modes(R, S))
    assert (box(R=3.0, S=4.0), box.paid, box.reused) == (modes(3, 4), 4, 5)


@pytest.mark.thorough
def test_sampling_modes_with_workers_counts_the_same_calls(store):
    def sample(**options):
        state = jaxrel.LimitState(jaxrel.black_box(modes, workers=3, **options), VARIABLES)
        result = jaxrel.failure_probability(state, "monte-carlo", max_calls=200)
        return result.pf, result.calls

    assert sample() == sample(store=store) == sample(store=store)


Pair = collections.namedtuple("Pair", "mass stress")


@pytest.mark.parametrize(
    "answer",
    [
        *(0.1 + 0.2, -0.0, math.nan, -math.inf, 5e-324, 3, True, np.float32(0.1)),
        *(np.arange(6.0).reshape(2, 3) / 7, [1.5, (2, np.int8(3))], {"b": 1.0, "a": math.nan}),
    ],
    ids=repr,
)
def test_an_answer_comes_back_as_it_was(store, answer):
    box = jaxrel.black_box(lambda x: answer, store=store)
    box([1.0])
    assert (repr(box([1.0])), box.reused) == (repr(answer), 1)
    np.testing.assert_equal(box([1.0]), answer)


def test_answers_that_are_unusual(store):
    named = jaxrel.black_box(lambda x: Pair(1.0, 2.0), store=store)
    assert [named([0]).stress for _ in "ab"] == [2, 2] and named.reused == 1
    masked = jaxrel.black_box(lambda x: np.ma.masked_less(x, 2), store=store, size=2)
    for _ in "ab":
        np.testing.assert_equal(batch(masked, POINTS[:1]), [[math.nan, 2]])
    nothing = jaxrel.black_box(lambda x: None, store=store)
    assert [nothing([0]) for _ in "ab"] == [None, None] and nothing.paid == 2


def test_a_stored_bool_is_still_refused_as_a_margin(store):
    box = jaxrel.black_box(lambda x: x[0] >= 2, store=store)
    for _ in "ab":
        with pytest.raises(jaxrel.InputError, match="bool"):
            jaxrel.optimize(jaxrel.Problem(lambda x: x @ x, [-4, -4], 4, box), evaluations=50)
    assert box.reused


# Each model gives 1 as it stands, and 2 with the second text in place of the first.
CHANGES = {
    "code": ("def f(x): return 1", "1", "2"),
    "helper": ("def h(): return 1\ndef f(x): return h()", "1", "2"),
    "global": ("k = np.ones(3) * 1\ndef f(x): return k[0]", "1", "2"),
    "default": ("def f(x, k=1): return k", "1", "2"),
    "global named defaults": ("defaults = {'k': 1}\ndef f(x): return defaults['k']", "1", "2"),
    "partial": ("f = functools.partial(lambda k, x: k, 1)", "1", "2"),
    "attribute": (
        "class A:\n def __call__(s, x): return s.k\n def __getstate__(s): return {}\nf = A(); f.k = 1",
        *"12",
    ),
    "choice among shared objects": (
        "all = [[1], [2]]; own = all[0]\ndef f(x): return len(all) * own[0] / 2",
        *("all[0]", "all[1]"),
    ),
    "order of a dict": (
        "d = dict(a=1, b=2)\ndef f(x): return [*d.values()][0]",
        "a=1, b=2",
        "b=2, a=1",
    ),
    "mask": ("m = np.ma.array([1, 1], mask=[0, True])\ndef f(x): return m.sum()", "True", "False"),
    "module as an argument": (
        "m = types.ModuleType('m'); m.k = 1\ndef h(c): return c.k\ndef f(x): return h(m)",
        *"12",
    ),
    "method of a container": (
        "class D(dict):\n def k(s): return 1\nd = D()\ndef f(x): return d.k()",
        *"12",
    ),
    "array that it also writes": (
        "w = np.array([1., 0])\ndef f(x):\n w[-True] = x[0]\n return w[0]",
        *"12",
    ),
    "list that it also extends": ("c = [1]\ndef f(x):\n c.append(x)\n return c[0]", *"12"),
}


def defined(source):
    scope = {"__name__": "model"}
    exec(f"import collections, functools, types, numpy as np\n{source}", scope)
    return scope


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_model_gets_its_own_answers_and_leaves_the_others(store, change):
    source, old, new = CHANGES[change]
    for paid in (1, 0):
        for text, expected in ((source, 1), (source.replace(old, new), 2)):
            box = jaxrel.black_box(defined(f"# paid {paid}\n" * paid + text)["f"], store=store)
            assert (box([5.0]), box([5.0]), box.paid) == (expected, expected, paid)
        as_in_a_new_process()


def test_a_value_that_changes_under_one_box(store):
    scope = defined("k = 1\ndef f(x): return k * x[0]")
    box = jaxrel.black_box(scope["f"], store=store)
    for scope["k"] in (1, 2, 1):
        assert batch(box, POINTS[:2]).tolist() == [scope["k"], 3 * scope["k"]]
    assert (box.paid, box.reused) == (4, 2)


@pytest.mark.parametrize(
    ("start", "step"),
    [
        ("n = []", "n.append(P)"),
        ("n = []", "n.append({'call': len(n), 'at': [P]})"),
        ("n = 0", "n += 1"),
        ("n = 0", "n = n + 1; str(n)"),
        ("n = collections.Counter()", "n['calls'] += 1"),
        ("n = types.SimpleNamespace(calls=0, last=0.0)", "n.calls += 1; n.last = P"),
    ],
)
def test_closures_that_count_their_calls_are_reused_in_a_new_process(store, start, step):
    source = f"{start}\ndef g(d, P):\n global n\n {step}\n return d - P\ndef at(d): return lambda P: g(d, P)"
    for designs, paid in (((1.0, 2.0), 4), ((1.0, 2.0, 3.0), 6), ((3.0, 1.0, 2.0), 6)):
        as_in_a_new_process()
        at = defined(source)["at"]
        for d in designs:
            box = jaxrel.black_box(at(d), store=store)
            assert [box(P=P) for P in (0.5, 0.25, 0.5)] == [d - 0.5, d - 0.25, d - 0.5]
        assert box.store.paid == paid


def test_a_cache_that_the_user_forgot_to_clear_does_not_reach_the_right_model(store):
    source = "k = None\ndef f(x):\n global k\n k = k or d\n return k"
    scope = defined(source)
    box = jaxrel.black_box(scope["f"], store=store)
    for scope["d"] in (1, 2):
        assert box([0]) == box([0]) == 1
    assert box.paid == 2
    assert jaxrel.black_box(defined(f"d = 2\n{source}")["f"], store=store)([0]) == 2


def test_an_installed_package_counts_by_its_files(store, tmp_path, monkeypatch):
    from jaxrel.problems import identity, model_walk

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    folders = (*identity._library_folders(), str(tmp_path))
    monkeypatch.setattr(identity, "_library_folders", lambda: folders)
    for k in (1, 2):
        (tmp_path / "installed_model.py").write_text(f"def f(x): return {k}")
        model_walk._package_digest.cache_clear()
        assert jaxrel.black_box(__import__("installed_model").f, store=store)([0]) == k
        del sys.modules["installed_model"]


def test_what_python_cannot_see_must_be_declared(store, tmp_path):
    deck = tmp_path / "deck.txt"

    def f(x):
        return float(deck.read_text())

    deck.write_text("1")
    with pytest.raises(jaxrel.InputError, match=r"f's use of read_text.*version.*depends_on"):
        jaxrel.black_box(f, store=store)([0])
    followed = jaxrel.black_box(f, store=store, depends_on=deck)
    outer = jaxrel.black_box(lambda x: followed(x), store=store, version="1")
    for k in "121":
        deck.write_text(k)
        assert followed([0]) == outer([0]) == int(k)
        assert jaxrel.black_box(f, store=store, version=k)([0]) == int(k)
    assert followed.paid == outer.paid == 2


def test_a_call_during_which_a_file_changed_is_not_stored(store, tmp_path):
    deck = tmp_path / "deck.txt"
    deck.write_text("1")
    with pytest.warns(RuntimeWarning, match="changed while"):
        jaxrel.black_box(lambda x: deck.write_text("2"), store=store, depends_on=[deck])([0])
    assert rows_in(store) == 0


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"store": 3}, "path of a file"),
        ({"store": ""}, "path of a file"),
        ({"store": "."}, "is a folder"),
        ({"store": "no/such.sqlite"}, "folder does not exist"),
        ({"version": "1"}, "give store too"),
        ({"store": "s", "version": 1}, "must be a text"),
        ({"store": "s", "depends_on": ["gone.inp"]}, "gone.inp, which cannot be read"),
        ({"store": "s", "depends_on": "."}, "cannot be in depends_on"),
    ],
)
def test_bad_arguments(options, complaint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(jaxrel.InputError, match=complaint):
        jaxrel.black_box(angle, **options)
    assert not list(tmp_path.iterdir())


def run_sql(store, statement):
    with contextlib.closing(sqlite3.connect(store)) as database, database:
        database.execute(statement)


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda s: run_sql(s, "PRAGMA user_version = 2"), "format 2.*reads format 1"),
        (lambda s: (s.unlink(), run_sql(s, "CREATE TABLE calls (a)")), "not a store"),
        (lambda s: s.write_text("x"), "not a store"),
        (lambda s: s.write_text("R,S\n1,2\n" * 999), "not a store"),
        (lambda s: s.write_bytes(s.read_bytes()[:5000]), "damaged"),
        (lambda s: s.write_bytes(s.read_bytes()[:4096] + b"\xff" * 4096), "damaged"),
        (lambda s: s.write_bytes(s.read_bytes().replace(b"[2.0]", b"[7.0]")), "damaged"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused_and_left_alone(store, spoil, complaint):
    box = jaxrel.black_box(angle, store=store)
    box(POINTS[0])
    spoil(store)
    before = store.read_bytes()
    for attempt in (lambda: box, lambda: jaxrel.black_box(angle, store=store)):
        with pytest.raises(jaxrel.InputError, match=complaint):
            attempt()(POINTS[0])
    assert store.read_bytes() == before


@pytest.mark.parametrize("limit", ["query_only = 1", "max_page_count = 1"])
def test_a_read_only_or_full_disk_loses_no_answer(store, monkeypatch, limit):
    box = jaxrel.black_box(lambda x: np.full(3000, x[0]), store=store)
    box([1])

    def limited(*arguments, **options):
        database = sqlite3.connect(*arguments, **options)
        database.execute(f"PRAGMA {limit}")
        return database

    with monkeypatch.context() as patch:
        patch.setattr(
            call_store, "sqlite3", types.SimpleNamespace(**vars(sqlite3) | {"connect": limited})
        )
        with pytest.warns(RuntimeWarning, match="cannot be written.*(readonly|full)") as warned:
            assert [box([k])[0] for k in (1, 2, 3, 2)] == [1, 2, 3, 2]
    assert (len(warned), box.paid, rows_in(store)) == (1, 3, 1)
    box([4])
    assert rows_in(store) == 4


def test_a_pickled_box_keeps_its_store(store):
    box = jaxrel.black_box(angle, store=store, version="a")
    box(POINTS[0])
    copy = pickle.loads(pickle.dumps(box))
    assert (copy(POINTS[0]), copy.paid, copy.reused) == (2, 0, 1)
    store.unlink()
    assert (copy(POINTS[0]), copy.paid, rows_in(store)) == (2, 1, 1)


def test_optimize_with_a_simulation_that_fails_once(store):
    def solve(**options):
        model = jaxrel.simulation(analyse, constraints=1, **options)
        problem = jaxrel.Problem(model.objective, [0, 0], 10, model.constraints)
        best = jaxrel.optimize(problem, "de", population=10, evaluations=60).best
        return (best.x.tolist(), best.value, best.evaluations), model.box.paid

    def analyse(x):
        asked.append(x)
        if len(asked) == int(os.getenv("FAILS_AT", "0")):
            raise OSError
        return x.sum(), 4 - x.prod()

    asked = []
    expected, needed = solve()
    asked = []
    with pytest.MonkeyPatch.context() as patch, pytest.raises(jaxrel.BlackBoxError):
        patch.setenv("FAILS_AT", "25")
        solve(store=store, version="1")
    assert solve(store=store, version="1") == (expected, len({x.tobytes() for x in asked}) - 24)
    assert len(asked) <= needed + 1


@pytest.mark.thorough
@pytest.mark.parametrize("wrapped", [False, True])
def test_a_noisy_problem_gets_new_draws(store, wrapped):
    rng = np.random.default_rng(0)
    box = jaxrel.black_box(lambda x: x[0] + rng.normal(), store=store)
    objective = (lambda x, key: box(x)) if wrapped else box
    problem = jaxrel.Problem(objective, [0], 2, integer=[True], noisy=True)
    jaxrel.optimize(problem, "de", population=10, evaluations=60)
    assert (box.paid, box.reused, rows_in(store)) == (60, 0, 0)


def test_a_model_file(tmp_path):
    (tmp_path / "beam.py").write_text("def g(R, S):\n    return R - float(S)\n")
    (tmp_path / "deck.inp").write_text("1")
    model = tmp_path / "beam.toml"
    text = """g = { python = "beam.py:g", black_box = true, store = "s.db", depends_on = ["deck.inp"] }
        [variables]
        R = { distribution = "normal", mean = 10, std = 1 }
        S = { distribution = "normal", mean = 6, std = 1.5 }"""
    model.write_text(text)
    for deck, stored in (("1", 1), ("1", 1), ("2", 2)):
        (tmp_path / "deck.inp").write_text(deck)
        assert jaxrel.load_model(model).g(R=3.0, S=1.0) == 2
        assert rows_in(tmp_path / "s.db") == stored
    model.write_text(text.replace("black_box = true,", ""))
    with pytest.raises(jaxrel.InputError, match="need black_box = true"):
        jaxrel.load_model(model)


JOB = """
    import os, signal, sqlite3, sys, time
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context
    import numpy as np

    def f(x):
        if os.getenv("JOB") and 0 in x:  # the first point is slow, and the job dies during it
            for _ in range(600):
                time.sleep(0.1)
                if sqlite3.connect("s.db").execute("SELECT count(*) FROM calls").fetchone()[0] >= 20:
                    break
            os.killpg(0, signal.SIGKILL)
        with open("paid.txt", "a") as log:
            log.write("".join(f"{value}\\n" for value in x.ravel()))
        return x[..., 0] ** 2

    if __name__ == "__main__":
        import jax, jaxrel
        pool = ProcessPoolExecutor(2, get_context("spawn")) if "pool" in sys.argv else None
        box = jaxrel.black_box(
            f, workers=2, pool=pool, vectorized="vectorized" in sys.argv, store="s.db", version="1"
        )
        points = np.arange(40.0 if "vectorized" in sys.argv else 21.0)
        points = points * (-1 if "negative" in sys.argv else 1)
        assert (np.asarray(jax.vmap(box)(points[:, None])) == points**2).all()
"""


def start_job(folder, *arguments, **variables):
    if not (folder / "job.py").exists():
        (folder / "job.py").write_text(textwrap.dedent(JOB))
    command = [sys.executable, "job.py", *arguments]
    return subprocess.Popen(command, cwd=folder, env=os.environ | variables, start_new_session=True)


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGKILL")
@pytest.mark.parametrize(
    "way", ["workers", pytest.param("pool vectorized", marks=pytest.mark.thorough)]
)
def test_a_killed_job_loses_no_finished_call(tmp_path, way):
    assert start_job(tmp_path, *way.split(), JOB="dies").wait() == -signal.SIGKILL
    assert rows_in(tmp_path / "s.db") == 20
    assert start_job(tmp_path, *way.split()).wait() == 0
    paid = sorted(map(float, (tmp_path / "paid.txt").read_text().split()))
    assert paid == list(range(40 if "vectorized" in way else 21))


@pytest.mark.thorough
def test_three_writers(tmp_path):
    jobs = [start_job(tmp_path), start_job(tmp_path), start_job(tmp_path, "negative")]
    assert [job.wait() for job in jobs] == [0, 0, 0]
    assert rows_in(tmp_path / "s.db") == 42


def test_a_command_reports_only_its_own_calls(command, tmp_path, quick_compile):
    (tmp_path / "bar.py").write_text("def margin(R):\n    return float(R) - 2\n")
    (model := tmp_path / "bar.toml").write_text(
        'g = { python = "bar.py:margin", black_box = true, store = "calls.sqlite" }\n'
        'variables.R = { distribution = "normal", mean = 4, std = 1 }\n'
    )
    first, second = (
        command("reliability", model, "--method", "ihlrf", "--max-calls", 300)[2] for _ in range(2)
    )
    assert f": {rows_in(tmp_path / 'calls.sqlite'):,} calls paid for" in first
    assert ": 0 calls paid for" in second
    assert command("list")[2] == ""
