"""What a viewer asks for. In JSON its options stand beside the request's own fields."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, Self

from pydantic import Field, create_model

from amc_settings.option import Option, option, options_of
from amc_settings.viewer import Viewer
from amc_wire.messages import PROTOCOL_VERSION, WAITING_VERSION, Body


@dataclass(frozen=True)
class SessionRequest:
    viewer: Viewer
    title: str = option(dataclasses.MISSING, "Empty for the first in the folder.")
    protocol_version: int = option(1, "The newest that the viewer speaks.", limits=(1, math.inf))
    sound: bool = option(True, "Send it, if the title has any.")
    loop: bool = option(False, "Start again at the end, without a gap.")
    monitor: bool = option(
        False, "The viewer will send previews. Looping ones of a title are kept in step."
    )
    layers: bool = option(False, "Send an enhancement layer too, if the title has one.")
    is_browser: bool = False  # it comes by WebTransport, and must be told where slices end

    @property
    def waits(self) -> bool:
        """Whether nothing may be left out. Viewers that are kept in step cannot wait alone."""
        is_in_step = self.monitor and self.loop
        return self.protocol_version >= WAITING_VERSION and self.viewer.waits and not is_in_step

    @classmethod
    def of(cls, viewer: Viewer, title: str, *, loop: bool = False, monitor: bool = False) -> Self:
        """As amcstream's own viewer makes it."""
        sound = viewer.window or viewer.container is not None
        return cls(viewer, title, PROTOCOL_VERSION, sound, loop, monitor, layers=viewer.layer != 0)

    @classmethod
    def from_body(cls, body: Body, viewer: type[Viewer] = Viewer) -> Self:
        values = dict(body)
        own = {one.name: values.pop(one.name) for one in options_of(SessionRequest)}
        return cls(viewer(**values), **own)

    def to_body(self) -> Body:
        viewer: type = type(self.viewer)
        body, values = request_body(viewer), vars(self.viewer) | vars(self)
        return body(**{name: values[name] for name in body.model_fields})


def _field(one: Option) -> Any:
    limits: dict[str, Any] = {"max_length": 255} if one.kind is str else {}
    limits |= {key: at for key, at in zip(("ge", "le"), one.limits, strict=True) if abs(at) < 1e99}
    default = ... if one.default is dataclasses.MISSING else one.default
    kind = one.kind | None if default is None else one.kind
    return kind, Field(default, description=one.help, **limits)


@functools.cache
def request_body(viewer: type = Viewer) -> type[Body]:
    """The body of `POST /api/sessions`."""
    options = *options_of(SessionRequest), *options_of(viewer)
    fields = {one.name: _field(one) for one in options if one.is_sent}
    return create_model("SessionRequest", __base__=Body, **fields)
