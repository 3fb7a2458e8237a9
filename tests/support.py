"""What many tests share."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from fractions import Fraction
from pathlib import Path

import av
import httpx
import numpy as np
import pytest

from amc_codec.video.picture import Picture
from amc_codec.video.quality import psnr
from amc_codec.video.source import VideoSource
from amc_lab.experiments.clip import Clip
from amc_lab.experiments.curve import curve_encodings, curve_through
from amc_lab.experiments.runner import prepare_title
from amc_settings.encoding import Encoding
from amc_settings.methods import REPAIR_MODES
from amc_settings.viewer import Viewer

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("AMC_TEST_DATA", ROOT.parent / "shared"))
AMC = [sys.executable, "-m", "amc_cli"]

# The generated titles. Neither side is a multiple of 16, so that cropping is always in play.
SIZE, FRAMES, SLICES, RATE = (248, 140), 60, 4, 30
PICTURE_BYTES = SIZE[0] * SIZE[1] * 3 // 2

# The modes that send any title as it is stored, until something is lost.
REPAIRS = [
    name for name, mode in REPAIR_MODES.items() if not (mode.is_simulated or mode.acknowledges)
]

LINKS = {
    "random": {"loss": 0.03, "delay": 0.1},
    "bursty": {"loss": 0.05, "burst": 3, "delay": 0.1},
    "far": {"loss": 0.01, "delay": 0.3},
}

# One for all, as making a client takes 50 ms of CPU. A kept connection could be a dead server's.
_POLLER = httpx.Client(trust_env=False, limits=httpx.Limits(max_keepalive_connections=0))


def baseline(**settings):
    return Encoding(profile="baseline", **settings)


def skipping(*arguments, **options):
    """Return a viewer whose clock never stands, so that it conceals or skips what is late."""
    return Viewer(*arguments, **({"when_late": "skip"} | options))


def whole(*pictures):
    """Every (picture, slice) pair of these pictures."""
    return [(picture, index) for picture in pictures for index in range(SLICES)]


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def ffmpeg(*arguments):
    command = [tool("ffmpeg"), "-v", "error", "-y", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def get(one, path):
    """Of a running server's or proxy's API."""
    return _POLLER.get(f"{one.url}/api/{path}").json()


def ffmpeg_decode(path):
    """The pictures that the ffmpeg command makes of a file. It must have nothing to warn of."""
    command = [tool("ffmpeg"), "-v", "warning", "-i", path, "-an", "-fps_mode", "passthrough"]
    done = subprocess.run([*command, "-f", "rawvideo", "-"], capture_output=True, check=True)
    assert done.stderr.decode() == ""
    return done.stdout


def libav_decode(path):
    with av.open(str(path)) as container:
        return b"".join(Picture.of_frame(frame).to_bytes() for frame in container.decode(video=0))


def source_pictures(video, count, size=SIZE):
    with VideoSource(video, size, limit=count) as source:
        return [picture.copy() for picture in source]


def mean_psnr(pictures, sources):
    return np.mean([psnr(one.y, source.y) for one, source in zip(pictures, sources, strict=True)])


def onsets(times, levels):
    """When a level rises after at least 0.4 s below half its peak."""
    high = np.array(times)[np.array(levels) > (np.median(levels) + np.max(levels)) / 2]
    return high[np.diff(high, prepend=-1) > 0.4]


def flashes_and_beeps(path):
    with av.open(str(path)) as container:
        lights = [
            (frame.time, frame.to_ndarray()[: frame.height].mean())
            for frame in container.decode(video=0)
        ]
    with av.open(str(path)) as container:
        frames = list(container.decode(audio=0))
    times = [frame.time + np.arange(frame.samples) / frame.sample_rate for frame in frames]
    levels = [abs(frame.to_ndarray()[0]) for frame in frames]
    return onsets(*zip(*lights, strict=True)), onsets(np.concatenate(times), np.concatenate(levels))


def measure_curve(video, encoding, frames):
    with tempfile.TemporaryDirectory() as folder:
        return curve_through(
            prepare_title(Clip(video, frames), one, Path(folder, f"{index}.amc"))
            for index, one in enumerate(curve_encodings(encoding))
        )


def write_video(path, images, rate=30, times=None):
    """RGB images as FFV1. `times` are in milliseconds."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream("ffv1", rate)
        stream.height, stream.width = images[0].shape[:2]
        stream.pix_fmt = "yuv444p"
        if times:
            stream.codec_context.time_base = Fraction(1, 1000)
        for index, image in enumerate(images):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "rgb24")
            frame.pts = times[index] if times else index
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path


def amc(*arguments, check=True, **options):
    options = {"capture_output": True, "text": True, "timeout": 200} | options
    done = subprocess.run([*AMC, *map(str, arguments)], **options)
    assert not check or done.returncode == 0, done.stderr
    return done


def amc_json(*arguments):
    return json.loads(amc(*arguments, "--json").stdout)


def wait_for(condition, seconds=60):
    """The first true value of `condition`. The limit is only there to end a hang."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


class Process:
    """A command in the background, which is killed at the end of its block if it still runs."""

    def __init__(self, *arguments, program=AMC, env=None):
        self._folder = tempfile.TemporaryDirectory()
        self._out, self._err = Path(self._folder.name, "out"), Path(self._folder.name, "err")
        with self._out.open("wb") as out, self._err.open("wb") as err:
            command = [*program, *map(str, arguments)]
            self.process = subprocess.Popen(command, stdout=out, stderr=err, env=env)

    @property
    def output(self):
        return self._out.read_text()

    @property
    def log(self):
        return self._err.read_text()

    def expect(self, pattern):
        """Wait for the log to match, and give the match."""

        def search():
            is_running = self.process.poll() is None
            match = re.search(pattern, self.log)
            assert match or is_running, self.log
            return match

        return wait_for(search, 120)

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, fault, *_):
        if fault:
            print(f"{self.process.args[3:]} (status {self.process.poll()}) logged:\n{self.log}")
        self.kill()
        self._folder.cleanup()


@contextlib.contextmanager
def server(folder, *flags, port=0, media_port=0, env=None):
    with Process(
        "serve",
        folder,
        "--port",
        port,
        "--media-port",
        media_port,
        "--rtsp-port",
        0,
        *flags,
        env=env,
    ) as one:
        one.url, one.media = one.expect(r"at (\S+) with media on UDP (\S+)\n").groups()
        one.rtsp = one.expect(r"RTSP is at (\S+)/NAME")[1]
        yield one


@contextlib.contextmanager
def proxy(to, *flags, listen=":0"):
    with Process("netem", "--listen", listen, "--to", to, *flags) as one:
        one.address, one.url = one.expect(
            r"(?:UDP|RTSP) (\S+) to \S+(?: with control at (\S+))?\n"
        ).groups()
        yield one
