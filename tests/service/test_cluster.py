"""Batch work on a real Dask scheduler and two workers, on loopback."""

import contextlib
import shutil
import sys
import time

import distributed
import pytest

from amc_title.executors import open_pool
from support import Process, amc, wait_for

DASK = [sys.executable, "-m", "dask"]
LOCAL = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
EXPERIMENT = """
title = "Two modes"
[[section]]
name = "At 5 %"
kind = "table"
settings = { loss = 0.05, gop = 10 }
series = [{ repair = "none" }, { repair = "amc" }]
"""


@pytest.fixture(scope="module")
def cluster():
    with contextlib.ExitStack() as stack:
        scheduler = stack.enter_context(Process("scheduler", "--port", 0, *LOCAL, program=DASK))
        address = scheduler.expect(r"Scheduler at: +(\S+)")[1]
        command = "worker", address, "--nthreads", 2, "--no-nanny", *LOCAL
        workers = {
            name: stack.enter_context(Process(*command, "--name", name, program=DASK))
            for name in "ab"
        }
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2)
        yield address, client, workers


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix != ".svg"}


def test_the_lab_gives_the_same_results(cluster, video, tmp_path):
    (tmp_path / "two.toml").write_text(EXPERIMENT)
    command = "lab", tmp_path / "two.toml", "--video", video, "--frames", 15, "--runs", 9, "-o"
    amc(*command, tmp_path / "here")
    amc(*command, tmp_path / "there", "--scheduler", cluster[0])
    assert files(tmp_path / "here") == files(tmp_path / "there")


def test_titles_are_the_same_though_a_worker_is_killed(cluster, video, tmp_path):
    address, client, workers = cluster
    command = "prepare", video, shutil.copy(video, tmp_path / "other.mp4"), "--gop", 20, "-o"
    amc(*command, tmp_path / "here")
    names = {place: facts["name"] for place, facts in client.scheduler_info()["workers"].items()}
    with Process(*command, tmp_path / "there", "--scheduler", address) as preparing:
        busy = wait_for(lambda: [place for place, tasks in client.processing().items() if tasks])
        workers[names[busy[0]]].kill()
        assert preparing.process.wait(200) == 0, preparing.log
    assert len(files(tmp_path / "here")) == 2 and files(tmp_path / "here") == files(
        tmp_path / "there"
    )


@pytest.mark.parametrize(("victim", "cause"), [(0, "has stopped"), (1, "lost all its workers")])
def test_the_death_of_the_scheduler_or_of_the_only_worker_is_an_error(monkeypatch, victim, cause):
    monkeypatch.setattr("amc_title.cluster.PATIENCE", 2.0)
    with Process("scheduler", "--port", 0, *LOCAL, program=DASK) as scheduler:
        address = scheduler.expect(r"Scheduler at: +(\S+)")[1]
        with Process("worker", address, "--no-nanny", *LOCAL, program=DASK) as worker:
            worker.expect("Registered to")
            with pytest.raises(OSError, match=cause), open_pool(scheduler=address) as pool:
                work = pool.executor.submit(time.sleep, 100)
                (scheduler, worker)[victim].kill()
                work.result(60)
