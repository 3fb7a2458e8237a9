"""Settings by flag, by AMC_* variable and in a TOML file. Each wins over the next.

A variable and a key are named after the flag: `--no-rtsp` is `AMC_NO_RTSP` and `no-rtsp`.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from amc_wire.text import read_toml

_COMMANDS = "serve", "netem", "play"
_TRUTH = dict.fromkeys(["1", "true", "t", "yes", "y", "on"], True)
_TRUTH |= dict.fromkeys(["0", "false", "f", "no", "n", "off"], False)

Names = dict[str, tuple[Any, bool]]  # each with its parameter, and whether it says the opposite


def _names(parameters: Iterable[Any]) -> Names:
    found: Names = {}
    for one in parameters:
        flags = (flag[2:] for flag in one.opts if flag.startswith("--"))
        found |= dict.fromkeys([*flags, one.name.replace("_", "-")], (one, False))
        found |= {flag[2:]: (one, True) for flag in one.secondary_opts}
    return found


def _variable(name: str) -> str:
    return "AMC_" + name.replace("-", "_").upper()


class ConfigurableCommand(TyperCommand):
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for one in list[Any](self.params):
            if one.param_type_name == "option":
                one.envvar, one.show_envvar = _variable(next(iter(_names([one])))), True

    def invoke(self, ctx: Any) -> Any:
        """No shell has expanded `~` in a variable or a file."""
        for name, value in ctx.params.items():
            if isinstance(value, Path):
                ctx.params[name] = Path(os.path.expanduser(value))  # noqa: PTH111  (it never fails)
        return super().invoke(ctx)


def _read(path: Path) -> dict[str, Any]:
    try:
        return read_toml(path.expanduser())
    except OSError as error:
        raise typer.BadParameter(f"{path}: {error.strerror}") from error
    except ValueError as error:
        raise typer.BadParameter(str(error)) from error


def _from_file(context: typer.Context, path: Path, names: Names) -> dict[str, Any]:
    """Keys stand in a table named after the command, or at the top for all that have them."""
    document = _read(path)
    tables = {key: value for key, value in document.items() if isinstance(value, dict)}
    for stray in tables.keys() - _COMMANDS:
        raise typer.BadParameter(f"{path}: [{stray}] is none of [serve], [netem] and [play]")
    commands = getattr(context.find_root().command, "commands", {})
    others = _names(one for name in _COMMANDS if name in commands for one in commands[name].params)
    shared = {key.replace("_", "-"): value for key, value in document.items() if key not in tables}
    settings = {key: value for key, value in shared.items() if key in names or key not in others}
    for key, value in tables.get(context.info_name or "", {}).items():
        settings.pop(key := key.replace("_", "-"), None)
        settings[key] = value
    for key, value in settings.items():
        if key not in names:
            raise typer.BadParameter(f"{path}: `amc {context.info_name}` has no setting {key!r}")
        if isinstance(value, list) and not names[key][0].multiple:
            raise typer.BadParameter(f"{path}: {key} takes one value, not a list")
    return settings


def _load(context: typer.Context, path: Path | None) -> None:
    names = _names(context.command.params)
    given = [*(_from_file(context, path, names) if path else {}).items()]
    for name, (parameter, _) in names.items():  # a flag's own variable is read by the parser
        if _variable(name) != parameter.envvar and (text := os.environ.get(_variable(name))):
            given.append((name, text))
    context.default_map = {}
    for name, value in given:
        parameter, is_opposite = names[name]
        if is_opposite and str(value).strip().lower() not in _TRUTH:
            raise typer.BadParameter(f"{name} must be true or false, not {value!r}")
        value = not _TRUTH[str(value).strip().lower()] if is_opposite else value
        # As text, a value passes the same checks as one on the command line.
        texts = [str(one) for one in (value if isinstance(value, list) else [value])]
        context.default_map[parameter.name] = texts if parameter.multiple else texts[0]


Config = Annotated[
    Path | None,
    typer.Option(callback=_load, is_eager=True, metavar="FILE", help="Read settings from TOML."),
]
