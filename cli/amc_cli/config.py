"""Settings from a TOML file. Flags win over AMC_* variables, and those over the file."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from amc_wire.text import read_text


def _read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except OSError as error:
        raise typer.BadParameter(f"{path}: {error.strerror}") from error
    except tomllib.TOMLDecodeError as error:
        raise typer.BadParameter(f"{path}: {error}") from error
    except ValueError as error:
        raise typer.BadParameter(str(error)) from error


def _load(context: typer.Context, path: Path | None) -> None:
    """Keys are the flags' names, at the top or in a table named after the command."""
    if path is None:
        return
    document = _read(path)
    tables = {key: value for key, value in document.items() if isinstance(value, dict)}
    for stray in tables.keys() - {"serve", "netem", "play"}:
        raise typer.BadParameter(f"{path}: [{stray}] is none of [serve], [netem] and [play]")
    settings = {key: value for key, value in document.items() if key not in tables}
    settings |= tables.get(context.info_name or "", {})
    known = {parameter.name for parameter in context.command.params}
    context.default_map = {}
    for key, value in settings.items():
        name = key.replace("-", "_")
        if name not in known:
            raise typer.BadParameter(f"{path}: `amc {context.info_name}` has no setting {key!r}")
        # As text, a value passes the same checks as one on the command line.
        context.default_map[name] = list(map(str, value)) if isinstance(value, list) else str(value)


Config = Annotated[
    Path | None,
    typer.Option(callback=_load, is_eager=True, metavar="FILE", help="Read settings from TOML."),
]
