"""Reading loss and capacity traces."""

from pathlib import Path

from amc_wire.text import read_text


def _lines(path: Path) -> list[tuple[int, str]]:
    """The numbered lines that are not blank."""
    lines = [(number, line.strip()) for number, line in enumerate(read_text(path).splitlines(), 1)]
    lines = [(number, line) for number, line in lines if line]
    if not lines:
        raise ValueError(f"{path}: the trace is empty")
    return lines


def read_loss_trace(path: Path) -> tuple[bool, ...]:
    """One character a packet: 1 for lost, 0 for delivered."""
    lost: list[bool] = []
    for number, line in _lines(path):
        for character in "".join(line.split()):
            if character not in "01":
                raise ValueError(f"{path}, line {number}: expected 0 or 1, found {character!r}")
            lost.append(character == "1")
    return tuple(lost)


def read_rate_trace(path: Path) -> tuple[int, ...]:
    """Mahimahi's format: each line is a millisecond at which 1,500 bytes may leave."""
    times: list[int] = []
    for number, line in _lines(path):
        if not line.isdecimal():
            raise ValueError(f"{path}, line {number}: expected milliseconds, found {line[:20]!r}")
        if times and int(line) < times[-1]:
            raise ValueError(f"{path}, line {number}: the times must not go backward")
        times.append(int(line))
    if times[-1] == 0:
        raise ValueError(f"{path}: the trace must last at least a millisecond")
    return tuple(times)
