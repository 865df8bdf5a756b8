"""Studies: resuming, the folder, failures, the cluster and the report."""

import concurrent.futures
import errno
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import filelock
import numpy as np
import pandas as pd
import pytest
import quick
from bowl import POPULATION, bowl, solve

import jaxrel
from jaxrel import InputError
from jaxrel._study import folder, local, running
from jaxrel.kernels.search import driver

pytestmark = pytest.mark.usefixtures("quick_compile")
PLAN = {
    "problems": {"near": bowl(), "far": bowl(centre=(4, 4, 2), least_sum=9)},
    "algorithms": [{"name": "de", "scale": [0.5, 0.8]}],
    **{"runs": 40, "population": POPULATION, "evaluations": 600, "history": 512},
}


def run(out=None, **changes):
    return jaxrel.run_study(**PLAN | changes, out=out)


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.table, other.table, check_exact=True)
    for cell in one.summary().index:
        np.testing.assert_array_equal(one.points(*cell), other.points(*cell))
        np.testing.assert_array_equal(one.history(*cell), other.history(*cell))


@pytest.fixture
def computed(monkeypatch):
    """The number of runs in each piece that is computed."""
    sizes, compute = [], local.compute
    monkeypatch.setattr(
        local, "compute", lambda job, n, *rest: sizes.append(len(n)) or compute(job, n, *rest)
    )
    return sizes


@pytest.mark.cpu
def test_only_what_is_new_is_computed(tmp_path, computed):
    run(tmp_path, runs=21, algorithms=[{"name": "de", "scale": [0.5]}])
    computed.clear()
    study = run(tmp_path)
    assert sum(computed) == 4 * 40 - 2 * 21
    assert len(run(tmp_path, runs=5).table) == 20 and sum(computed) == 118
    assert_same(jaxrel.load_study(tmp_path), study)
    assert_same(run(), study)
    alone = solve(bowl(), runs=40, evaluations=600)
    np.testing.assert_array_equal(study.points("near", "de(scale=0.5)"), alone.x)
    assert (
        study.environments[0]["dtype"] == "float64" and "jax" in study.environments[0]["versions"]
    )


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"seed": 1}, r"seed was 0, and is now 1\."),
        ({"evaluations": 700}, "evaluations was 600, and is now 700"),
        (
            {"problems": {"near": bowl(offset=1e-3)}},
            "problem near: its functions give other values",
        ),
        ({"problems": {"near": bowl(upper=(5, 6, 6))}}, "its bounds have changed"),
        (
            {"algorithms": {"de(scale=0.5)": jaxrel.algorithms.DE(scale=0.6)}},
            ": scale was 0.5, and is now 0.6",
        ),
        ({"problems": [bowl(name="a"), bowl(offset=1, name="a")]}, "both called 'a'"),
        ({"problems": ["cec2071/*"]}, "no optimisation problem matches"),
        ({"algorithms": [{"name": "de", "scael": [1]}]}, "Did you mean 'scale'"),
    ],
)
def test_refusals_leave_the_folder_alone(tmp_path, change, complaint):
    run(tmp_path, runs=2)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(InputError, match=complaint):
        run(tmp_path, **change)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


@pytest.mark.cpu
def test_damage_is_named_and_mended(tmp_path, computed):
    whole, pieces = run(tmp_path), sorted(tmp_path.glob("runs/*/000000-000016.npz"))
    content = bytearray(pieces[0].read_bytes())
    content[len(content) // 2] ^= 1
    pieces[0].write_bytes(content)
    pieces[1].write_bytes(b"")
    shutil.copy(pieces[3], pieces[2])
    (tmp_path / "study.json").write_text("{")
    with pytest.warns(RuntimeWarning, match="is damaged|lacks 48 of its planned runs"):
        assert len(jaxrel.load_study(tmp_path).damaged) == 4
    computed.clear()
    with pytest.warns(RuntimeWarning, match="is damaged"):
        assert_same(run(tmp_path), whole)
    assert sum(computed) == 48 and not jaxrel.load_study(tmp_path).damaged

    (tmp_path / "study.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(InputError, match="format 99"):
        jaxrel.load_study(tmp_path)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_refuses_loses_nothing(tmp_path, monkeypatch, code):
    allowed = iter(range(5))

    def fsync(_):
        if next(allowed, None) is None:
            raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch, pytest.raises(InputError, match=os.strerror(code)):
        patch.setattr(os, "fsync", fsync)
        run(tmp_path)
    assert len(list(tmp_path.rglob("*.npz"))) == 3 and not list(tmp_path.rglob("*.part"))
    assert_same(run(tmp_path), run())


def test_a_failing_cell_is_recorded_and_can_be_mended(tmp_path):
    def fragile(x):
        raise ZeroDivisionError("no mesh")

    box = jaxrel.Problem(jaxrel.black_box(fragile), [0], [1])
    with pytest.warns(RuntimeWarning, match="3 of 4 cells failed"):
        study = run(tmp_path, problems={"box": box, "near": bowl()}, algorithms=["de", "ciaoa"])
    assert len(study.table) == 40 and "no mesh" in study.failures.error[0]
    with pytest.warns(RuntimeWarning, match="lacks 120"):
        assert len(jaxrel.load_study(tmp_path).failures) == 3
    assert run(tmp_path, problems={"box": bowl()}, algorithms=["de"]).failures.empty


WRITER = """
import sys, quick, test_study
from jaxrel.kernels.compiler.options import CPU_OPTIONS
CPU_OPTIONS.update(quick.OPTIONS)
test_study.run(sys.argv[1], runs=400)
"""


@pytest.mark.thorough
@pytest.mark.cpu
def test_killed_writers_and_a_second_writer(tmp_path):
    def pieces():
        return len(list(tmp_path.glob("runs/*/*.npz")))

    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), *sys.path])
    }
    for moment in (1, 30, 60):
        with subprocess.Popen([sys.executable, "-c", WRITER, tmp_path], env=environment) as child:
            while pieces() < moment and child.poll() is None:
                time.sleep(0.002)
            child.kill()
        assert moment <= pieces() < 100
    rival = threading.Thread(target=run, args=[tmp_path], kwargs={"runs": 390})
    rival.start()
    resumed = run(tmp_path, runs=400)
    rival.join()
    assert_same(resumed, run(runs=400))
    assert_same(resumed, jaxrel.load_study(tmp_path))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
@pytest.mark.thorough
def test_a_cluster_gives_the_local_runs_though_a_worker_is_killed(tmp_path, monkeypatch):
    import distributed

    class Shrink(jaxrel.algorithms.Algorithm):
        pull: float = jaxrel.algorithms.parameter(0.3)

        def step(self, key, members, search):
            trial, search = search.evaluate(members.x + self.pull * (search.best.x - members.x))
            return members.greedy(trial), search

    def quicken(options=jaxrel.kernels.compiler.options.CPU_OPTIONS):
        jaxrel.kernels.compiler.options.CPU_OPTIONS.update(options)

    plan = {"problems": [jaxrel.Problem(lambda x: (x**2).sum(), [-1, -2], 3)], "runs": 1000}
    plan["algorithms"] = [{"name": Shrink, "pull": [0.2, 0.4]}]
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": "127.0.0.1:0",
        "host": "127.0.0.1",
    }
    with (
        distributed.LocalCluster(**options, silence_logs=50) as cluster,
        cluster.get_client() as client,
    ):
        client.register_worker_callbacks(lambda: quicken())
        victim, killed = next(iter(client.run(os.getpid).values())), []
        save = jaxrel._study.folder.Folder.save

        def save_then_kill(*arguments):
            killed.append(killed or os.kill(victim, 9))
            return save(*arguments)

        monkeypatch.setattr(jaxrel._study.folder.Folder, "save", save_then_kill)
        study = jaxrel.run_study(**PLAN | plan, out=tmp_path, scheduler=cluster.scheduler_address)
    assert len(killed) == 42
    assert_same(study, run(**plan))


@pytest.mark.cpu
def test_a_grid_compiles_once(monkeypatch):
    run(runs=1)
    monkeypatch.setattr(driver, "open_search", None)
    assert (
        len(
            run(
                runs=1, algorithms=[{"name": "de", "scale": [0.1, 0.2], "crossover": [0.3, 0.4]}]
            ).algorithms
        )
        == 4
    )


def test_bias_diversity_and_the_report(tmp_path, command):
    options = {"runs": 12, "iterations": 40, "population": 20, "bias": True, "diversity": True}
    study = jaxrel.run_study(
        "classic/f[1]", {"<s>$de": "de", "woa": "woa"}, dim=8, out=tmp_path, **options
    )
    assert study.bias().biased.tolist() == [False, True]
    spread = study.history("classic/f1", "woa").diversity
    wanted = [spread.mean(), 100 * (spread / spread.max(axis=1, keepdims=True)).mean()]
    assert study.diversity().loc["classic/f1", "woa"].tolist()[:2] == pytest.approx(wanted)
    status, text, _ = command("report", tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert status == 0 and "Bias check" in text
    assert page.count("<img") == 10 and "<s>" not in page and "&lt;s&gt;$de" in page
    assert len(pd.read_csv(tmp_path / "tables" / "summary.csv")) == 4
    assert command("report", tmp_path / "tables")[0] == 2


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
@pytest.mark.thorough
def test_wide_pieces_go_only_to_workers_that_declare_a_gpu(monkeypatch):
    import distributed

    monkeypatch.setattr(os, "environ", {k: v for k, v in os.environ.items() if "PREALLOC" not in k})
    options = {
        "processes": False,
        "dashboard_address": "127.0.0.1:0",
        "host": "127.0.0.1",
        "n_workers": 7,
    }
    with distributed.LocalCluster(
        **options, protocol="tcp", threads_per_worker=1, silence_logs=50
    ) as cluster:
        cluster.worker_spec["card"] = {
            "cls": distributed.Worker,
            "options": {"resources": {"GPU": 1}, "host": "127.0.0.1"},
        }
        cluster.scale(8)
        with cluster.get_client() as client:
            client.wait_for_workers(8)
            study = run(client=client)
        done = {name: worker.state.executed_count for name, worker in cluster.workers.items()}
    assert done.pop("card") == 2 + 4 and not any(done.values())
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    assert_same(study, run())


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_a_cluster_with_no_worker_says_so_and_gives_up(monkeypatch):
    import distributed

    monkeypatch.setattr("jaxrel._study.cluster._QUIET_SECONDS", 0)
    options = {
        "processes": False,
        "dashboard_address": "127.0.0.1:0",
        "host": "127.0.0.1",
        "n_workers": 0,
    }
    with (
        concurrent.futures.ThreadPoolExecutor() as pool,
        distributed.LocalCluster(**options, protocol="tcp", silence_logs=50) as cluster,
        cluster.get_client() as client,
        pytest.warns(RuntimeWarning) as said,
        pytest.raises(InputError, match="has had no worker for 3 s"),
    ):
        run(
            problems=[jaxrel.Problem(jaxrel.black_box(np.sum, pool=pool), [0], 1)],
            client=client,
            wait=3,
        )
    assert all(part in str([w.message for w in said]) for part in ("is waiting", "the pool of"))


@pytest.mark.cpu
def test_a_large_study_keeps_its_histories_on_disk(tmp_path, monkeypatch):
    whole = run()
    monkeypatch.setattr(folder, "_IN_MEMORY_BYTES", 0)
    for study in (run(tmp_path), run(tmp_path), jaxrel.load_study(tmp_path)):
        assert not any(piece.arrays for own in study._pieces.values() for piece, _ in own)
        assert_same(study, whole)
        pd.testing.assert_frame_equal(study.targets(), whole.targets())
    path = next(tmp_path.glob("runs/*/000000-000016.npz"))
    assert np.load(path)["history_value"].nbytes > 5 * path.stat().st_size
    assert 2400 * -(-1000 // running._piece_size(1000, 2_400_000, 670, False)) < 5000


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "no locks")

    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr(folder, "_LOCK_SECONDS", 0.1)
    assert len(run(tmp_path, runs=1).table) == 4


@pytest.mark.parametrize("name", [".lock", ".busy"])
def test_a_second_writer_never_enters(tmp_path, monkeypatch, name):
    monkeypatch.setattr(folder, "_LOCK_SECONDS", 0.1)
    if name == ".busy":
        monkeypatch.setattr(folder.Folder, "_has_locks", lambda _: False)
    with (filelock.FileLock if name == ".lock" else filelock.SoftFileLock)(tmp_path / name):
        with pytest.raises(InputError, match="locked by another writer"):
            run(tmp_path, runs=1)
        assert list(tmp_path.iterdir()) == [tmp_path / name]
    assert len(run(tmp_path, runs=1).table) == 4


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_a_worker_with_half_a_gpu_is_named(monkeypatch):
    import distributed

    monkeypatch.setattr("jaxrel._study.cluster._QUIET_SECONDS", 0)
    options = {
        "processes": False,
        "dashboard_address": "127.0.0.1:0",
        "host": "127.0.0.1",
        "n_workers": 1,
    }
    with (
        distributed.LocalCluster(
            **options, protocol="tcp", silence_logs=50, resources={"GPU": 0.5}
        ) as cluster,
        cluster.get_client() as client,
        pytest.warns(RuntimeWarning, match="needs a whole GPU"),
        pytest.raises(InputError, match="has had no worker with a GPU"),
    ):
        run(client=client, wait=0)


@pytest.mark.parametrize("maximize", [False, True])
def test_the_median_curve_ends_at_the_median_of_the_table(maximize):
    problem = bowl(least_sum=8, maximize=maximize)
    study = run(problems={"p": problem}, algorithms=["de"], runs=20, evaluations=24)
    values = study.table.value[study.table.feasible]
    for count in (2, 3, 6):
        part = run(problems={"p": bowl(maximize=maximize)}, algorithms=["de"], runs=count)
        curve = jaxrel.plots.convergence(part, "p").axes[0].lines[0].get_ydata()
        assert curve[-1] == pytest.approx(np.median(part.table.value), rel=1e-15)
        assert curve[0] == pytest.approx(np.median(part.history("p", "de").value[:, 0]), rel=1e-15)
    (line,) = jaxrel.plots.convergence(study, "p").axes[0].lines
    assert (
        line.get_ydata()[-1] == pytest.approx(np.median(values)) == study.summary()["median"].item()
    )
    assert line.get_label() == f"de ({20 - len(values)} infeasible)"


@pytest.mark.parametrize("name", quick.sample(["de", "auto", "lshade"], "de"))
def test_exploration_does_not_depend_on_the_history(name):
    plan = {"problems": {"p": bowl()}, "algorithms": [name], "runs": 3, "evaluations": 3000}
    whole, thin = (run(**plan, diversity=True, history=length) for length in (4096, 4))
    pd.testing.assert_frame_equal(whole.diversity(), thin.diversity())
    history = whole.history("p", name)
    assert np.diff(history.iteration).max() == 1
    runs = [
        own[: when[-1] + 1] for when, own in zip(history.iteration, history.diversity, strict=True)
    ]
    share = 100 * np.mean([own.mean() / own.max() for own in runs])
    assert thin.diversity().exploration.item() == pytest.approx(share, rel=1e-12)


def test_iohinspector_reads_the_export(tmp_path):
    import iohinspector

    problems = {"near, 'far'": bowl(), "none": bowl(least_sum=20), "top": bowl(maximize=True)}
    study = run(problems=problems, runs=3)
    study.to_ioh(tmp_path)
    for sense, names in (("minimize", ["near, 'far'", "none"]), ("maximize", ["top"])):
        (manager := iohinspector.DataManager()).add_folder(str(tmp_path / sense))
        assert {own.function.maximization for own in manager.data_sets} == {sense == "maximize"}
        rows = manager.load(monotonic=False, include_meta_data=True).to_pandas()
        runs = rows.groupby(["function_name", "algorithm_name", "run_id"])
        assert set(rows.function_name) == set(names) and len(runs) == 6 * len(names)
        for (problem, algorithm, number), own in runs:
            history = study.history(problem, algorithm)
            spent, values = history.evaluations[number - 1], history.value[number - 1]
            read = own.raw_y.to_numpy()[np.searchsorted(own.evaluations, spent, "right") - 1]
            assert read.tolist() == np.nan_to_num(values, nan=1e300).tolist()
            assert own.evaluations.iloc[[0, -1]].tolist() == [1, 600] and set(own.best_y) == {
                read[-1]
            }
            assert (np.diff(own.raw_y) * (-1 if sense == "maximize" else 1) <= 0).all()


def test_runs_are_paired_only_if_they_begin_alike():
    study = run(
        algorithms={
            "a": "de",
            "b": {"name": "de", "scale": 0.7},
            "c": {"name": "de", "population": 8},
        }
    )
    first = {name: study.history("near", name).value[:, 0] for name in "abc"}
    assert (first["a"] == first["b"]).all() and (first["a"] != first["c"]).any()
    assert study.wilcoxon().loc["near"].test.tolist() == ["signed-rank", "rank-sum"]


def test_targets_the_export_and_the_notebook(tmp_path):
    study = run(problems={"near, 'far'": bowl(best_known=0.16)})
    history, targets = study.history("near, 'far'", "de(scale=0.8)"), np.logspace(-8, 2, 51)
    shares = study.targets()["de(scale=0.8)"]
    for moment in shares.index[::20]:
        best = np.where(history.evaluations <= moment, history.value, np.inf).min(axis=1)
        assert shares[moment] == pytest.approx((best[:, None] - 0.16 <= targets).mean())

    study.to_ioh(tmp_path)
    with pytest.raises(InputError, match="is not empty"):
        study.to_ioh(tmp_path)

    assert "ranks first of 2" in study._repr_html_() and "<table" in solve(bowl())._repr_html_()
    assert jaxrel.plots.targets(study)._repr_png_().startswith(b"\x89PNG")


def test_a_study_is_not_ok_with_a_failed_cell_or_a_missing_run(tmp_path):
    broken = jaxrel.Problem(lambda x: x, [0, 0], 1)
    with pytest.warns(RuntimeWarning, match="cells failed"):
        study = run(tmp_path, problems=broken)
    assert (study.ok, study.status) == (False, "failed") and "failures" in study.message
    for path in tmp_path.glob("runs/*/failure.txt"):
        path.unlink()
    with pytest.warns(RuntimeWarning, match="planned runs"):
        study = jaxrel.load_study(tmp_path)
    assert (study.ok, study.status) == (False, "incomplete") and "missing" in study.message
