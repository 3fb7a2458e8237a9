"""What an experiment leaves behind: CSV files, plots, and one HTML page that needs nothing else."""

import base64
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path

from amc_lab.experiments.declaration import Experiment, label_of
from amc_lab.experiments.plots import plot
from amc_lab.experiments.results import MEASURES, Estimate, Outcome, measured
from amc_lab.experiments.runner import Run

_STYLE = """
body { font: 15px/1.5 Inter, system-ui, sans-serif; color: #17202c; background: #fff;
  max-width: 1000px; margin: 0 auto; padding: 24px 16px 60px; font-variant-numeric: tabular-nums; }
h2 { margin: 44px 0 4px; font-size: 19px; } p { margin: 4px 0 12px; } p, small { color: #5a6779; }
img.plot { width: 100%; } .scroll { overflow-x: auto; margin: 12px 0; }
table { border-collapse: collapse; font-size: 13.5px; }
caption { text-align: left; font-weight: 600; }
th, td { padding: 5px 12px; text-align: right; white-space: nowrap;
  border-bottom: 1px solid #dde3eb; }
th:first-child { text-align: left; padding-left: 0; } tbody th { font-weight: 400; }
summary { cursor: pointer; color: #5a6779; } em { color: #c2560c; font-style: normal; }
"""


def _text_cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def _write_csv(path: Path, header: list[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        for row in rows:
            writer.writerow(round(x, 4) if isinstance(x, float) else _text_cell(x) for x in row)


def _cells(outcomes: list[Outcome]) -> Iterator[tuple[list[object], list[Run]]]:
    for outcome in outcomes:
        for name, series in outcome.runs.items():
            for point, runs in zip(outcome.points, series, strict=True):
                yield [outcome.section.name, name, label_of(point)], runs


def _write_tables(folder: Path, outcomes: list[Outcome]) -> None:
    keys, cells = ["section", "series", "point"], list(_cells(outcomes))
    _write_csv(
        folder / "runs.csv",
        [*keys, "run", *MEASURES],
        (
            [*key, number, *(getattr(run, measure) for measure in MEASURES)]
            for key, runs in cells
            for number, run in enumerate(runs)
        ),
    )
    _write_csv(
        folder / "results.csv",
        [*keys, "runs", *(f"{measure}{end}" for measure in MEASURES for end in ("", "_ci95"))],
        (
            [*key, len(runs), *(x for m in MEASURES for x in measured(runs, m))]
            for key, runs in cells
        ),
    )
    gaps = [
        [outcome.section.name, name, label_of(point), chosen, *gap]
        for outcome in outcomes
        for chosen in outcome.section.equal_bytes
        if not outcome.skipped
        for name, series in outcome.at_equal_bytes(chosen).items()
        for point, gap in zip(outcome.points, series, strict=True)
        if gap
    ]
    if gaps:
        _write_csv(
            folder / "equal-bytes.csv", [*keys, "behind", "db_behind", "db_behind_ci95"], gaps
        )


def _figure(value: Estimate | None) -> str:
    if value is None:
        return "out of range"
    return f"{value.mean:.2f}" + (f" <small>± {value.margin:.2f}</small>" if value.margin else "")


def _table(caption: str, columns: Iterable[str], rows: dict[str, list[str]]) -> str:
    """The cells are HTML already; all else is text."""
    head = "".join(f"<th>{escape(column)}</th>" for column in ("", *columns))
    body = "".join(
        f"<tr><th>{escape(name)}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
        for name, cells in rows.items()
    )
    table = (
        f"<caption>{escape(caption)}</caption><thead><tr>{head}</tr></thead><tbody>{body}</tbody>"
    )
    return f'<div class="scroll"><table>{table}</table></div>'


def _measure_table(outcome: Outcome, measure: str) -> str:
    published = outcome.section.published if measure == outcome.section.measures[0] else {}
    rows = {}
    for name, series in outcome.runs.items():
        rows[name] = [_figure(measured(runs, measure)) for runs in series]
        if name in published:
            rows[f"{name}, published"] = [f"<em>{value:.2f}</em>" for value in published[name]]
    return _table(MEASURES[measure], map(label_of, outcome.points), rows)


def _image(data: bytes, media_type: str, attributes: str) -> str:
    return f'<img {attributes} src="data:{media_type};base64,{base64.b64encode(data).decode()}">'


def _section(outcome: Outcome, plot_file: Path) -> Iterator[str]:
    section = outcome.section
    yield f"<h2>{escape(section.name)}</h2><p>{escape(section.about)}</p>"
    if outcome.skipped:
        yield f"<p><em>Skipped: {escape(outcome.skipped)}</em></p>"
        return
    if section.kind == "stills":
        rows = {
            name: [_image(jpeg, "image/jpeg", 'alt="" width="260"') for jpeg in shown.values()]
            for name, shown in outcome.stills.items()
        }
        yield _table("", (f"Picture {n}" for n in next(iter(outcome.stills.values()))), rows)
        return
    measures = dict.fromkeys([*section.measures, *([section.x] if section.x in MEASURES else [])])
    tables = "".join(_measure_table(outcome, measure) for measure in measures)
    if section.kind == "table":
        yield tables
    else:
        plot_file.write_text(plot(outcome), "utf-8")
        yield _image(
            plot_file.read_bytes(), "image/svg+xml", f'class="plot" alt="{escape(section.name)}"'
        )
        yield f"<details><summary>The figures</summary>{tables}</details>"
    for chosen in section.equal_bytes:
        gaps = {
            name: list(map(_figure, one)) for name, one in outcome.at_equal_bytes(chosen).items()
        }
        caption = f"dB behind {chosen} at the same total bytes"
        yield _table(caption, map(label_of, outcome.points), gaps)


def write_report(
    folder: Path, experiment: Experiment, outcomes: list[Outcome], method: str
) -> Path:
    _write_tables(folder, outcomes)
    title = escape(experiment.title)
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>",
        f"<p>{escape(experiment.about)}</p><p>{escape(method)}</p>",
    ]
    for number, outcome in enumerate(outcomes, 1):
        slug = re.sub(r"[^a-z0-9]+", "-", outcome.section.name.lower())[:50].strip("-")
        parts += _section(outcome, folder / f"{number:02}-{slug}.svg")
    page = folder / "report.html"
    page.write_text("\n".join(parts), "utf-8")
    return page
