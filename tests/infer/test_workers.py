"""The result is the same however the work is split."""

import sys

import pytest

import atomicinfer
from atomicinfer.infer import analysis
from atomicinfer.infer.surveying import workers
from support import SAMPLES, Project, assert_one_message


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("runs"))
    project.record(SAMPLES / "downloads.py", "--runs", "3")
    return project


def files_of(project):
    return sorted(project.trace.glob("*.atrace"))


@pytest.mark.parametrize("rules", ["evidence", "paper"])
def test_jobs_and_order_change_nothing(recorded, rules):
    spread = workers.gather(files_of(recorded)[::-1], rules, jobs=2)
    assert analysis.infer(spread) == recorded.analysis(rules)


@pytest.mark.parametrize("rules", ["evidence", "paper"])
def test_saved_observations_stand_in_for_traces(recorded, rules):
    first, *rest = files_of(recorded)
    done = recorded.command("analyze", *rest, "--rules", rules, "--save", rules, "--json", "a.json")
    assert done.returncode == 0
    saved = recorded.path / rules
    assert saved.stat().st_size < sum(path.stat().st_size for path in rest)
    assert atomicinfer.analyze(saved, first, rules=rules) == recorded.analysis(rules)


def test_observations_without_the_papers_machine_say_so(recorded):
    recorded.command("analyze", recorded.trace, "--save", "plain", "--json", "a.json")
    assert_one_message(recorded.command("analyze", "plain", "--rules", "paper"), 2, "--rules paper")


def test_an_input_is_never_overwritten(recorded):
    first = files_of(recorded)[0]
    assert_one_message(recorded.command("analyze", first, "--save", first), 2, "overwritten")


def test_progress_adds_up(recorded):
    shares = []
    workers.gather(files_of(recorded), "evidence", progress=shares.append)
    assert sum(shares) == pytest.approx(1)


def test_a_dask_cluster_changes_nothing(recorded):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster:
        spread = workers.gather(files_of(recorded), "evidence", scheduler=cluster.scheduler_address)
    assert analysis.infer(spread) == recorded.analysis()


def test_without_dask_the_extra_is_named(recorded, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(atomicinfer.Error, match=r"atomicinfer\[dask\]"):
        workers.gather(files_of(recorded), "evidence", scheduler="127.0.0.1:1")


def test_a_cluster_without_atomicinfer_is_named(recorded):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        client.run(exec, "import sys; sys.modules['atomicinfer'] = None")
        with pytest.raises(atomicinfer.Error, match=r"worker .* lacks atomicinfer; install"):
            workers.gather(files_of(recorded), "evidence", scheduler=cluster.scheduler_address)
