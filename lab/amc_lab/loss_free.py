"""What a viewer would have shown, had all that the server sent arrived."""

from collections import deque

from amc_codec.conceal.decoder import ConcealingDecoder
from amc_codec.syntax.nal import NalType, nal_type
from amc_codec.video.picture import Picture
from amc_title.reader import Title


class LossFreeRun:
    """It decodes only the groups that it is asked about."""

    def __init__(self, title: Title, *, is_in_order: bool) -> None:
        """`is_in_order`: whether slices are sent in the order of their macroblocks."""
        self._title, self._is_in_order = title, is_in_order
        self._waiting: deque[tuple[int, list[bytes]]] = deque()
        self._keys: deque[int] = deque()  # the ticks of the IDR pictures among them
        self._decoder: ConcealingDecoder | None = None
        self._tick = -1  # of the last picture decoded

    def add(self, tick: int, nals: list[bytes]) -> None:
        self._waiting.append((tick, nals))
        if _is_idr(nals):
            self._keys.append(tick)

    def forget_before(self, tick: int) -> None:
        """Keep what the pictures from `tick` on need."""
        while self._keys and self._keys[0] <= tick:
            key = self._keys.popleft()
            while self._waiting[0][0] < key:
                self._waiting.popleft()

    def shows(self, tick: int, picture: Picture) -> bool:
        """Ticks must rise."""
        self.forget_before(tick)
        if self._decoder is None:
            decoder = "native" if self._title.unusual_feature else "av"
            sps, pps = self._title.parameter_nals
            self._decoder = ConcealingDecoder(
                sps, pps, "copy", decoder, declarations=self._title.declarations
            )
        shown = None
        while self._waiting and self._waiting[0][0] <= tick:
            at, nals = self._waiting.popleft()
            idr = _is_idr(nals)
            if not (idr or at == self._tick + 1):  # what follows a gap has no loss-free twin
                continue
            shown = self._decoder.decode(nals, idr=idr, whole=self._is_in_order).picture
            self._tick = at
        return shown is not None and self._tick == tick and shown.checksum() == picture.checksum()


def _is_idr(nals: list[bytes]) -> bool:
    return nal_type(nals[0]) == NalType.SPS
