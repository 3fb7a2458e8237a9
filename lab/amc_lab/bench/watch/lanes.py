"""Running trials side by side. A lane is a process with a testbed of its own.

So no trial delays the packets of another, and a lane that hangs can be ended with all that it
started. A lane receives a trial, sends None as the clock starts, and then sends the outcome.
"""

import asyncio
import contextlib
import math
import multiprocessing
import os
import signal
import tempfile
import time
from collections import deque
from collections.abc import Iterable, Iterator
from multiprocessing.connection import Connection, wait
from pathlib import Path

from amc_lab.bench.watch.scoring import Viewing
from amc_lab.bench.watch.trial import Equipment, WatchTrial

TrialOutcome = Viewing | str  # or why the trial failed

_STAGGER = 4.0  # seconds that a trial has for its start, before the next one is set up
_SETUP_LIMIT = 180.0  # seconds
_SCORING_LIMIT = 60.0
_CLOSING_LIMIT = 5.0
_POLL = 0.2


async def _take_trials(pipe: Connection, equipment: Equipment, scratch: Path) -> None:
    from amc_lab.bench.watch.testbed import open_testbed  # only a lane needs Playwright

    async with open_testbed(equipment, scratch) as testbed:
        while True:
            trial = await asyncio.to_thread(pipe.recv)
            pipe.send(await testbed.measure(trial, lambda: pipe.send(None)))


def _lane_main(pipe: Connection, equipment: Equipment, scratch: Path) -> None:
    os.setsid()
    os.environ["TMPDIR"] = str(scratch)  # for Chromium's profile
    with contextlib.suppress(EOFError, ConnectionError):  # the parent has no more use for it
        try:
            asyncio.run(_take_trials(pipe, equipment, scratch))
        except EOFError:
            raise
        except Exception as error:
            pipe.send(error)


class _Lane:
    def __init__(self, equipment: Equipment) -> None:
        self._film = equipment.film
        self._scratch = tempfile.TemporaryDirectory(prefix="amc-", ignore_cleanup_errors=True)
        context = multiprocessing.get_context("spawn")
        self.pipe, other_end = context.Pipe()
        arguments = other_end, equipment, Path(self._scratch.name)
        self._process = context.Process(target=_lane_main, args=arguments)
        self._process.start()
        other_end.close()
        self.trial: WatchTrial | None = None
        self.started_at = math.inf  # when the trial's clock started
        self._deadline = math.inf

    def begin(self, trial: WatchTrial) -> None:
        self.trial = trial
        self.started_at = math.inf
        self._deadline = time.monotonic() + _SETUP_LIMIT
        with contextlib.suppress(ConnectionError):  # `poll` will find that the lane is gone
            self.pipe.send(trial)

    def poll(self) -> TrialOutcome | None:
        """Return the trial's outcome, once there is one. Raise OSError if the lane is broken."""
        assert self.trial
        if not self.pipe.poll():
            if time.monotonic() > self._deadline:
                raise OSError("the browser or the server stopped answering")
            return None
        try:
            message: TrialOutcome | Exception | None = self.pipe.recv()
        except (EOFError, ConnectionError) as error:
            raise OSError("the trial's process ended") from error
        if isinstance(message, Exception):
            raise OSError(str(message).partition("\n")[0] or repr(message))
        if message is None:
            self.started_at = time.monotonic()
            self._deadline = self.started_at + self.trial.time_limit(self._film) + _SCORING_LIMIT
        return message

    def close(self) -> None:
        self.pipe.close()
        if self.trial is None:
            self._process.join(_CLOSING_LIMIT)
        assert self._process.pid
        # Chromium is in another group, but ends when Playwright's process does.
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        self._process.join()
        self._scratch.cleanup()


def run_trials(
    trials: Iterable[WatchTrial], equipment: Equipment, jobs: int
) -> Iterator[tuple[WatchTrial, TrialOutcome]]:
    """Run at most `jobs` at once, and yield each as it ends."""
    waiting = deque(trials)
    lanes: list[_Lane] = []
    try:
        while (busy := [lane for lane in lanes if lane.trial]) or waiting:
            is_calm = all(time.monotonic() > lane.started_at + _STAGGER for lane in busy)
            if waiting and is_calm and len(busy) < jobs:
                if len(lanes) == len(busy):
                    lanes.append(_Lane(equipment))
                next(lane for lane in lanes if not lane.trial).begin(waiting.popleft())
            wait([lane.pipe for lane in busy], _POLL)
            for lane in busy:
                trial = lane.trial
                assert trial
                try:
                    outcome = lane.poll()
                except OSError as error:
                    outcome = str(error)
                    lanes.remove(lane)
                    lane.close()
                if outcome is not None:
                    lane.trial = None
                    yield trial, outcome
    finally:
        for lane in lanes:
            lane.close()
