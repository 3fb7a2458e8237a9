"""A worker under strain: long groups, busy threads, a slow disk, and too few descriptors."""

import asyncio
import errno
import os
import shutil
import threading
from pathlib import Path

import pytest
from virtual import network

from amc_server.session.description import WorkerIndex
from amc_server.transport import sent_packets
from amc_server.workers.load import Load, Usage
from amc_server.workers.pool import ServerFullError, WorkerPool
from amc_server.workers.worker import Worker, WorkerSettings
from amc_settings.encoding import Encoding
from amc_settings.methods import REPAIR_MODES
from amc_settings.viewer import Viewer
from amc_title.catalog import Catalog
from amc_title.format import TitleError
from amc_title.prepare import prepare
from amc_wire import udp
from amc_wire.request import SessionRequest


@pytest.mark.parametrize("repair", ["none", "amc1", "amc", "auto"])
def test_the_history_of_an_endless_group_is_bounded(video, tmp_path, monkeypatch, repair):
    monkeypatch.setattr(sent_packets, "_MOST_PICTURES", 120)
    monkeypatch.setattr(sent_packets, "_CUT", 20)
    encoding = Encoding(intra_refresh=True, gop=30, slices=2)
    title = prepare(video, tmp_path / "a.amc", encoding, size=(96, 64), frames=240)
    with network(title, {"loss": 0.1, "delay": 0.07}, {"repair": repair, "ahead": 0}) as net:
        net.run()
    sender = net.session.sender
    assert len(net.screen.shown) == 240 and net.session.meter.disagreements == 0
    assert len(sender.sent_packets.pictures) <= 120
    tracker, oldest = sender._tracker, sender.sent_packets.pictures[0].picture
    remembered = *tracker._lost, *tracker._replaced, *(one.picture for one in sender._unhealed)
    assert min(remembered, default=oldest) >= oldest >= 120
    assert (repair in ("amc1", "amc")) <= (max(tracker._replaced, default=0) > 200)


def test_busy_threads_fill_a_worker_only_for_modes_that_need_them(title):
    load = Load(0.7)
    for step in range(5):
        load.sample(Usage(step / 2, 0.05 * step, 0.3 * step, 100 * step, 0))
    load.expect(title, REPAIR_MODES["auto"], 2)
    assert not load.are_threads_full
    for _ in range(3):
        load.expect(title, REPAIR_MODES["feedback2"], 2)
    assert load.are_threads_full and not load.is_full


def with_pool(folder, work, max_load=0.7):
    async def run():
        settings = WorkerSettings(folder, WorkerIndex(), False, max_load)
        pool = WorkerPool(settings, [udp.bind(("127.0.0.1", 0))], 1000)
        try:
            return await work(pool)
        finally:
            await pool.close()

    return asyncio.run(run())


def test_mirrors_are_refused_long_before_plain_viewers(title):
    async def work(pool):
        with pytest.raises(ServerFullError):
            for _ in range(20 * pool.local.media.threads):
                await pool.open(SessionRequest(Viewer("amc"), title.name))
        await pool.open(SessionRequest(Viewer("auto"), title.name))

    with_pool(title.path.parent, work)


def test_the_loop_reads_only_what_a_thread_has_read_before(grouped_title, tmp_path, monkeypatch):
    shutil.copy(grouped_title.path, tmp_path / "a.amc")
    warm, cold, pread, scandir = set(), [], os.pread, os.scandir

    def is_on_loop():
        return threading.current_thread() is threading.main_thread()

    def reading(descriptor, size, at):
        pages = set(range(at // 4096, (at + size) // 4096))
        cold.extend(pages - warm) if is_on_loop() else warm.update(pages)
        return pread(descriptor, size, at)

    async def work(pool):
        monkeypatch.setattr(os, "pread", reading)
        monkeypatch.setattr(
            os, "scandir", lambda at: cold.append(at) if is_on_loop() else scandir(at)
        )
        assert [*await pool.titles()] == ["a"]
        description = await pool.open(SessionRequest(Viewer(), "a"))
        await pool.ask(Worker.seek, description.id, 1.0)
        opened = pool.local.find(description.id).title
        for picture in range(opened.frames):
            opened.picture(picture)
            opened.is_key(picture) or opened.alternatives(picture)
        monkeypatch.undo()

    with_pool(tmp_path, work)
    assert len(warm) > 20 and cold == []


def test_a_lack_of_descriptors_passes(title, tmp_path, monkeypatch):
    def exhausted(*_, **__):
        raise OSError(errno.EMFILE, "Too many open files")

    shutil.copy(title.path, tmp_path / "a.amc")
    catalog = Catalog(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", exhausted)
        assert catalog.scan() == {"a": "Too many open files"}
    found = catalog.find("a")
    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", exhausted)
        assert catalog.scan() == {"a": found}


def test_a_title_that_failed_a_checksum_is_listed_so_until_it_is_replaced(title, tmp_path):
    data = bytearray(title.path.read_bytes())
    data[100] ^= 1
    (tmp_path / "a.amc").write_bytes(data)
    own, other = Catalog(tmp_path), Catalog(tmp_path)
    assert not isinstance(other.scan()["a"], str)
    with pytest.raises(TitleError):
        own.find("a").picture(0)
    other.add_faults(own.faults())
    assert own.scan() == other.scan() == {"a": "the title is damaged at picture 0"}
    shutil.copy(title.path, tmp_path / "new").replace(tmp_path / "a.amc")
    assert own.find("a").picture(0)
