import csv
import re
from pathlib import Path

import pytest

from amc_lab.experiments.conduct import Conditions, lay_out
from amc_lab.experiments.declaration import BUILT_IN, load
from amc_lab.experiments.results import estimate
from support import ROOT, amc, amc_json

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

    page = first["report.html"].decode()
    assert "Mine &lt;b&gt;" in page and "<i>" not in page and "3.75" in page and "±" in page
    assert page.count("data:image/jpeg") == 2
    assert re.findall(r'(?:src|href)="(?!data:)', page) == []


def test_confidence_intervals_are_students():
    assert estimate([1.0, 3.0]) == pytest.approx((2, 12.706))
    assert estimate([0.0, 2.0] * 5).margin == pytest.approx(2.262 / 3, abs=0.002)
    assert estimate([4.0]) == (4, None)


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_experiments_are_sound(data, name):
    layout = lay_out(load(name), Conditions(Path(), traces=data / "traces"))
    assert all(cells and not outcome.skipped for outcome, cells in layout)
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


def test_the_manuals_example_is_sound(tmp_path):
    example = re.search(r"```toml\n(.*?)```", (ROOT / "docs/lab.md").read_text(), re.DOTALL)[1]
    (tmp_path / "example.toml").write_text(example)
    ((_, cells),) = lay_out(load(str(tmp_path / "example.toml")), Conditions(Path()))
    assert len(cells) > 1


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("slices = 4", "slises = 4", "no setting 'slises'"),
        ("loss = 0.1", 'loss = "some"', "loss: Input should be a valid number"),
        ("loss = 0.1", "loss = 5", "between 0% and 100%"),
        ('"amc1" }', '"magic" }', "no repair mode 'magic'"),
        ('x = "kbps"', 'x = "gop"', "neither a measure nor"),
        ("published.plain", "published.other", "no series is labelled 'other'"),
        ("runs = 5", "runs = = 5", "line 3"),
    ],
)
def test_faults_in_a_declaration_are_named(tmp_path, old, new, cause):
    (tmp_path / "own.toml").write_text(OWN.replace(old, new))
    with pytest.raises(ValueError, match=cause):
        lay_out(load(str(tmp_path / "own.toml")), Conditions(Path()))
