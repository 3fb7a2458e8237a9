import contextlib
import csv
import math
import re

import psutil
import pytest

from amc_client.reference import ReferenceVideo
from amc_lab.experiments.cells import make_cell
from amc_lab.experiments.clip import Clip, lasting
from amc_lab.experiments.curve import Curve, curve_encodings
from amc_lab.experiments.declaration import BUILT_IN, Section, load
from amc_lab.experiments.layout import lay_out
from amc_lab.experiments.report import write_report
from amc_lab.experiments.results import Outcome, Trial, estimate
from amc_lab.experiments.runner import Run
from amc_lab.simulate import Scenario
from amc_settings.encoding import Encoding
from amc_settings.link import LinkSettings
from amc_settings.viewer import Viewer
from amc_title.prepare import prepare
from support import (
    FRAMES,
    RATE,
    ROOT,
    Process,
    amc,
    amc_json,
    measure_curve,
    source_pictures,
    wait_for,
)

OWN = """
title = "Mine <b>"
runs = 5
settings = { slices = 4, loss = 0.1, feedback_delay = 1 }

[[section]]
name = "Rates & bytes"
series = [{ label = "=amc1 <i>", repair = "amc1" }, { label = "plain", repair = "none" }]
sweep = { qp = [24, 30, 36] }
x = "kbps"
measures = ["psnr_y", "bad_share"]
equal_bytes = ["=amc1 <i>"]
published.plain = [1.25, 2.5, 3.75]

[[section]]
name = "Over time"
kind = "timeline"
series = [{ repair = "none", qp = 30 }]

[[section]]
name = "Stills"
kind = "stills"
pictures = [3, 9]
series = [{ repair = "none", qp = 30 }]

[[section]]
name = "A trace"
series = [{ loss = 0, loss_trace = "absent.txt" }]
"""

PRICED = """
title = "Priced"
runs = 3
seconds = 2.5
settings = { repair = "none", gop = 15 }

[[section]]
name = "Streams"
kind = "table"
series = [
    { label = "common" },
    { label = "wasteful", slices = 9 },
    { label = "tuned", slices = [9, false, 4] },
]
against_best = "wasteful"

[[section]]
name = "Capacity"
kind = "table"
settings = { latency = 1 }
series = [{ label = "common" }, { label = "finer", qp = 8 }]
sweep = { capacity = [false, 2] }

[[section]]
name = "Outage"
kind = "table"
settings = { capacity = 4, latency = 0.3, queue = 0.3 }
series = [
    { label = "during", outage = "1-2", duplicate = 1e-9 },  # a chance, so that there are 3 runs
    { label = "after", outage = "4-5", duplicate = 1e-9 },
    { label = "lossy", outage = "4-5", loss = 0.2 },
]

[[section]]
name = "Left out"
series = [{}]
"""


@pytest.fixture(scope="module")
def clip(title, tmp_path_factory):
    path = tmp_path_factory.mktemp("lab") / "clip.264"
    path.write_bytes(b"".join(title.access_units()))
    return path


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_users_experiment_gives_the_same_files_on_any_number_of_processes(clip, tmp_path):
    (tmp_path / "own.toml").write_text(OWN)
    for jobs in 1, 2:
        result = amc_json(
            "lab",
            tmp_path / "own.toml",
            "--video",
            clip,
            "--frames",
            30,
            "-o",
            tmp_path / str(jobs),
            "--jobs",
            jobs,
        )
    assert result["skipped"] == ["A trace"]
    first, second = (
        {path.name: path.read_bytes() for path in (tmp_path / name).iterdir()} for name in "12"
    )
    assert first == second
    assert first.keys() == {
        "report.html",
        "results.csv",
        "runs.csv",
        "equal-bytes.csv",
        "01-rates-bytes.svg",
        "02-over-time.svg",
    }

    results, runs = rows(tmp_path / "2/results.csv"), rows(tmp_path / "2/runs.csv")
    healed, plain = results[0], results[3]
    assert healed["series"] == "'=amc1 <i>"
    assert float(healed["psnr_y"]) > float(plain["psnr_y"]) and float(healed["bad_share"]) < float(
        plain["bad_share"]
    )
    expected = estimate([float(run["psnr_y"]) for run in runs[:5]])
    assert (float(healed["psnr_y"]), float(healed["psnr_y_ci95"])) == pytest.approx(
        expected, abs=0.001
    )

    assert list(runs[0])[:9] == [
        *("section", "series", "point", "run"),
        *("psnr_y", "db_lost", "overhead", "kbps", "bad_share"),
    ]
    assert healed["price"] == ""
    # Four packets a picture, each with 40 bytes of IP, UDP and RTP.
    assert float(plain["wire_kbps"]) - float(plain["kbps"]) >= 4 * 40 * 8 * RATE / 1000 - 0.001

    page = first["report.html"].decode()
    assert "Mine &lt;b&gt;" in page and "<i>" not in page and "3.75" in page and "±" in page
    assert page.count("data:image/jpeg") == 2
    assert re.findall(r'(?:src|href)="(?!data:)', page) == []


@pytest.fixture(scope="module")
def priced(clip, tmp_path_factory):
    folder = tmp_path_factory.mktemp("priced")
    (folder / "priced.toml").write_text(PRICED)
    sections = "--section", "streams", "--section", "Cap", "--section", "Outage"
    amc("lab", folder / "priced.toml", "--video", clip, "-o", folder, "--jobs", 1, *sections)
    return folder


def figures(path, section, measure):
    """By series, in the order of the rows."""
    found = {}
    for row in rows(path):
        if row["section"] == section:
            found.setdefault(row["series"], []).append(float(row[measure]))
    return found


def test_only_the_named_sections_run_and_on_the_looped_clip(priced):
    names = {row["section"] for row in rows(priced / "results.csv")}
    assert names == {"Streams", "Capacity", "Outage"}
    assert "clip.264, 75 pictures" in (priced / "report.html").read_text()


def test_a_whole_name_picks_one_section():
    paper = load("amc-paper")
    assert [one.name for one in paper.only(["table ii"]).section] == ["Table II"]
    assert len(paper.only(["Figure 14"]).section) == 2
    with pytest.raises(ValueError, match=r"no section is named 'Plate'.*Table IV"):
        paper.only(["Plate"])


def test_a_wasteful_stream_is_priced_against_the_common_one(priced):
    price = figures(priced / "results.csv", "Streams", "price")
    assert price["common"] == [pytest.approx(0, abs=0.01)]
    assert price["wasteful"][0] > 1
    assert figures(priced / "results.csv", "Streams", "db_lost")["wasteful"] == [0]
    (standing,) = rows(priced / "against-best.csv")
    assert (standing["best_other"], standing["behind"]) == ("common", "1")


def test_the_cheapest_candidate_stands_for_its_series(priced):
    chosen = {row["candidate"]: row["chosen"] for row in rows(priced / "candidates.csv")}
    assert chosen == {"slices 9": "0", "slices False": "1", "slices 4": "0"}
    rate = figures(priced / "results.csv", "Streams", "wire_kbps")
    assert rate["tuned"] == rate["common"] < rate["wasteful"]
    assert "<td>slices False</td>" in (priced / "report.html").read_text()


def test_capacity_is_a_multiple_of_the_common_titles_rate(priced):
    lost = figures(priced / "results.csv", "Capacity", "db_lost")
    assert lost["common"] == [0, 0]
    assert lost["finer"][0] == 0 and lost["finer"][1] > 1


def test_an_outage_comes_at_its_time_in_every_run(priced):
    damaged = figures(priced / "runs.csv", "Outage", "damaged_share")
    lost = figures(priced / "runs.csv", "Outage", "db_lost")
    assert damaged["after"] == [0, 0, 0]
    assert lost["during"] == [lost["during"][0]] * 3 and 20 < damaged["during"][0] <= 60
    assert len(set(lost["lossy"])) == 3


def test_a_clip_is_looped_or_cut_and_frames_still_limit_it(clip, tmp_path):
    def pictures(of):
        return [one.to_bytes() for one in source_pictures(of.video, of.frames, None)]

    once = pictures(Clip(clip))
    assert len(once) == FRAMES
    assert pictures(lasting(Clip(clip), 4.5, tmp_path)) == (3 * once)[:135]
    assert pictures(lasting(Clip(clip, 70), 4.5, tmp_path)) == (2 * once)[:70]
    assert pictures(lasting(Clip(clip), 1, tmp_path)) == once[:RATE]


def test_a_curve_is_straight_in_log_rate_between_its_points_and_beyond():
    curve = Curve([(400, 37), (100, 30), (200, 34), (300, 33), (400, 36)])
    sizes = 50, 100, 100 * math.sqrt(2), 200, 400, 1600
    assert [curve.psnr_at(size) for size in sizes] == pytest.approx([26, 30, 32, 34, 37, 43])
    assert curve.price(200, 31.5) == pytest.approx(2.5)
    assert Curve([(100, 48), (101, 48)]).psnr_at(300) == 48


def test_a_curve_surrounds_any_kind_of_rate():
    assert [one.qp for one in curve_encodings(Encoding(qp=48))] == [40, 44, 48, 51]
    assert [one.crf for one in curve_encodings(Encoding(crf=23))] == [15, 19, 23, 27, 31]
    assert [one.crf for one in curve_encodings(Encoding()) if not one.is_baseline] == [
        *range(15, 32, 4)
    ]
    assert all(one.is_baseline and one.qp for one in curve_encodings(Encoding(side_info=True)))
    rates = [one.bitrate for one in curve_encodings(Encoding(bitrate=100_000))]
    assert 100_000 in rates and max(rates) > 200_000 and min(rates) < 50_000


def test_a_loss_free_run_at_another_quantiser_costs_next_to_nothing(data, tmp_path):
    video = data / "video/foreman_qcif.mkv"
    curve = measure_curve(video, Encoding(qp=28), frames=30)
    for qp in 18, 22, 30:
        title = prepare(video, tmp_path / f"{qp}.amc", Encoding(qp=qp), frames=30)
        reference = ReferenceVideo(video, title.sps.size, title.rate, keep=False)
        report = Scenario(title, LinkSettings(), Viewer("none")).run(0, reference)
        reference.close()
        assert curve.price(report.wire_bytes, report.psnr_y) == pytest.approx(0, abs=0.2)


def test_a_cell_is_behind_only_beyond_both_the_tolerance_and_the_interval(tmp_path):
    prices = {  # of auto, a and b
        "steady gap": ([1.5, 5.5, 9.5], [9.0], [1.0, 5.0, 9.0]),
        "small gap": ([1.05, 1.05, 1.05], [1.0], [2.0]),
        "noisy gap": ([1.0, 2.0, 3.0], [1.0], [2.0]),
        "ahead": ([1.0], [3.0], [2.0]),
    }
    blank = Run(*[0.0] * 13, by_picture=None)
    section = Section(name="S", kind="table", series=[{}], against_best="auto")
    outcome = Outcome(section, [{"label": label} for label in prices])
    for index, name in enumerate(["auto", "a", "b"]):
        outcome.trials[name] = [
            [Trial({}, [blank._replace(price=price) for price in point[index]])]
            for point in prices.values()
        ]
    page = write_report(tmp_path, load("rivals"), [outcome], "").read_text()
    found = rows(tmp_path / "against-best.csv")
    assert [(row["best_other"], float(row["difference"]), row["behind"]) for row in found] == [
        ("b", 0.5, "1"),
        ("a", 0.05, "0"),
        ("a", 1.0, "0"),
        ("b", -1.0, "0"),
    ]
    assert float(found[2]["difference_ci95"]) == pytest.approx(4.303 / math.sqrt(3), abs=0.001)
    assert "Behind in 1 of 4 cells" in page
    assert re.findall("<li>(.*?)</li>", page) == ["S, steady gap: auto is behind b by 0.50 dB"]


def test_viewers_skip_unless_the_experiment_says_otherwise():
    assert not make_cell({"repair": "auto"}, {}, None).viewer.waits
    assert make_cell({"repair": "auto"}, {"when_late": "wait"}, None).viewer.waits


def test_confidence_intervals_are_students():
    assert estimate([1.0, 3.0]) == pytest.approx((2, 12.706))
    assert estimate([0.0, 2.0] * 5).margin == pytest.approx(2.262 / 3, abs=0.002)
    assert estimate([4.0]) == (4, None)


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_experiments_are_sound(data, name):
    plans = lay_out(load(name), traces=data / "traces")
    assert all(plan.cells and not plan.skipped for plan in plans)
    assert name in amc("lab", "--help").stdout.replace("-\n", "-").replace(" ", "")


def test_the_papers_experiment_gives_every_table_and_figure(data, tmp_path):
    video = data / "video/akiyo_qcif.mkv"
    amc("lab", "amc-paper", "--video", video, "--frames", 12, "--runs", 1, "-o", tmp_path)
    headings = re.findall(r"<h2>(Table \w+|Figure \d+)", (tmp_path / "report.html").read_text())
    assert set(headings) == {
        "Table II",
        "Table III",
        "Table IV",
        *(f"Figure {n}" for n in range(9, 17)),
    }


def test_the_rules_for_renditions_are_compared(data, tmp_path):
    video, flags = data / "video/foreman_qcif.mkv", ("--frames", 150, "--runs", 1, "--jobs", 1)
    amc("lab", "adaptation", "--video", video, "--section", "under loss", *flags, "-o", tmp_path)
    with (tmp_path / "results.csv").open() as file:
        rows = {row["series"]: row for row in csv.DictReader(file) if row["point"] == "random"}
    scores = {name: float(row["psnr_y"]) for name, row in rows.items()}
    assert scores["hindsight"] >= scores["amcstream"] > scores["only the lowest"]
    assert float(rows["only the best"]["held_share"]) > float(rows["amcstream"]["held_share"])


def test_the_manuals_example_is_sound(tmp_path):
    example = re.search(r"```toml\n(.*?)```", (ROOT / "docs/lab.md").read_text(), re.DOTALL)[1]
    (tmp_path / "example.toml").write_text(example)
    (plan,) = lay_out(load(str(tmp_path / "example.toml")))
    assert len(plan.candidates) > 1


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("slices = 4", "slises = 4", "no setting 'slises'"),
        ("loss = 0.1", 'loss = "some"', "loss: cannot read .some."),
        ("loss = 0.1", "loss = 5", "between 0% and 100%"),
        ('"amc1" }', '"magic" }', "unknown repair mode 'magic'"),
        ('x = "kbps"', 'x = "gop"', "neither a measure nor"),
        ("published.plain", "published.other", "no series is labelled 'other'"),
        ("runs = 5", "runs = = 5", "line 3"),
        ("slices = 4", "capacity = 0", "capacity is 0: give a number above 0"),
        ("slices = 4", "capacity = true", "capacity is True"),
        ("slices = 4", "capacity = 2, rate = 1e6", "only one of capacity, rate"),
        ("slices = 4", 'outage = "2-7"', "needs a capacity or a rate"),
        ("slices = 4", 'capacity = 2, outage = "7-2"', "its start and a later end"),
        ("loss = 0,", 'loss = 0, rate = 1e6, outage = "2-7",', "either an outage or a trace"),
        ('"amc1" }', '"amc1", gop = [] }', "candidates for gop is empty"),
        ('"amc1" }', '"amc1", gop = [8, 0] }', "gop must be between 1 and 100000, not 0"),
        ('x = "kbps"', 'against_best = "auto"', "no series is labelled 'auto'"),
        ("runs = 5", "seconds = 0", "seconds: Input should be greater than 0"),
    ],
)
def test_faults_in_a_declaration_are_named(tmp_path, old, new, cause):
    (tmp_path / "own.toml").write_text(OWN.replace(old, new))
    with pytest.raises(ValueError, match=cause):
        lay_out(load(str(tmp_path / "own.toml")))


def planned(tmp_path, settings, section):
    text = f'title = "t"\nsettings = {{ {settings} }}\n[[section]]\nname = "s"\n{section}'
    (tmp_path / "a.toml").write_text(text)
    return lay_out(load(str(tmp_path / "a.toml")))[0].cells


def test_settings_may_be_written_as_flags_are(tmp_path):
    section = (
        'series = [{ fec_rate = ["10%", 0.2] }]\nsweep = { latency = ["150ms"] }\nx = "latency"'
    )
    cells = planned(tmp_path, 'loss = "5%", rate = "2M", bitrate = "300k"', section)
    assert [cell.viewer.fec_rate for cell in cells] == [0.1, 0.2]
    link, viewer, encoding = cells[0].link, cells[0].viewer, cells[0].encoding
    assert (link.loss, link.rate, viewer.latency, encoding.bitrate) == (0.05, 2e6, 0.15, 300_000)
    with pytest.raises(ValueError, match="delay: 150 needs a unit"):
        planned(tmp_path, 'delay = "150"', "series = [{}]")


@pytest.mark.parametrize("earlier", ["round_trip_ms = 500", "feedback_delay = 3"])
def test_a_later_delay_wins_however_it_is_given(tmp_path, earlier):
    cells = planned(tmp_path, earlier, "series = [{}]\nsweep = { delay = [0.01, 0.02] }")
    assert [(one.link.delay, one.feedback_delay) for one in cells] == [(0.01, None), (0.02, None)]
    with pytest.raises(ValueError, match="give only one of"):
        planned(tmp_path, f"{earlier}, delay = 0.1", "series = [{}]")


def test_an_experiment_that_is_too_large_is_refused_at_once(clip, tmp_path):
    sweep = ", ".join(
        f"{key} = {[*range(1, 51)]}" for key in ("qp", "gop", "seed", "slices", "burst")
    )
    with pytest.raises(ValueError, match="312,500,000 scenarios"):
        planned(tmp_path, "", f"series = [{{}}]\nsweep = {{ {sweep} }}")
    done = amc("lab", "links", "--video", clip, "-o", tmp_path, "--runs", 10**9, check=False)
    assert done.returncode == 2 and "lower --runs" in done.stderr


def test_a_killed_experiment_leaves_no_worker_and_goes_on_where_it_stopped(clip, tmp_path):
    planned(tmp_path, 'loss = 0.1, repair = "none"', 'kind = "table"\nseries = [{}]')
    command = (
        "lab",
        tmp_path / "a.toml",
        "--video",
        clip,
        "--runs",
        40,
        "--frames",
        20,
        "--jobs",
        1,
        "-o",
    )
    with Process(*command, tmp_path / "resumed") as killed:
        killed.expect(r"(?s)40 runs to do.*Simulating: 12 of 40 runs, \d:\d\d:\d\d left")
        workers = psutil.Process(killed.process.pid).children()
        killed.kill()
    for worker in workers:
        with contextlib.suppress(psutil.NoSuchProcess):
            wait_for(lambda worker=worker: worker.status() == psutil.STATUS_ZOMBIE, 20)
    log = amc(*command, tmp_path / "resumed").stderr
    assert workers and int(re.search(r"Simulating: (\d+)", log)[1]) >= 12
    amc(*command, tmp_path / "whole")
    resumed, whole = (
        {path.name: path.read_bytes() for path in (tmp_path / name).iterdir()}
        for name in ("resumed", "whole")
    )
    assert resumed == whole
