"""What the viewer will hold, once all that has been sent is there.

That is its newest report, and the deliveries which the report does not count yet. Places count
pictures in decoding order, and in a loop they run on beyond the title's end.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from amc_codec.sound.opus import first_packet, picture_of_packet
from amc_title.playable import Playable
from amc_wire.holdings import LACKING, SOUND_PRE_ROLL, Holdings


class _Delivery(NamedTuple):
    end_sequence: int
    numbers: range  # of pictures, or of packets of sound
    rendition: int = 0


def _forget_taken(deliveries: deque[_Delivery], taken: int) -> None:
    while deliveries and deliveries[0].end_sequence <= taken:
        deliveries.popleft()


class Belief:
    def __init__(self, title: Playable, holdings: Holdings, *, with_sound: bool) -> None:
        self._title = title
        self._sound_packets = first_packet(title.frames, title.rate) * with_sound
        self._held = np.empty(title.frames, np.uint8)  # each picture's rendition, or LACKING
        self._pictures: deque[_Delivery] = deque()
        self._sound: deque[_Delivery] = deque()
        self.on_holdings(holdings, 0.0)

    def on_holdings(self, holdings: Holdings, made_at: float) -> None:
        """Take a report. Figures that do not fit the title are cut down to fit."""
        title = self._title
        last_rendition = len(title.renditions) - 1
        self.holdings = holdings
        self._made_at = made_at
        self.pinned = holdings.rendition and min(holdings.rendition, last_rendition)
        self._position = min(holdings.position, title.frames)
        start = title.key_before(self._position) if self._position < title.frames else title.frames
        limit = start + title.frames if holdings.is_looping else title.frames
        self._held.fill(LACKING)
        end = start
        for rendition, count in holdings.runs:
            places = np.arange(end, min(end + count, limit))
            if rendition != LACKING:
                self._held.put(places, min(rendition, last_rendition), mode="wrap")
            end += len(places)
        self.wanted = range(start, min(self._position + holdings.ahead, end))
        self.reported_end = min(self.first_lacking(), self._end_of_sound())  # what has arrived
        _forget_taken(self._pictures, holdings.video_taken)
        _forget_taken(self._sound, holdings.sound_taken)
        for delivery in self._pictures:
            self._apply(delivery)

    def on_pictures_sent(self, pictures: range, rendition: int, end_sequence: int) -> None:
        self._pictures.append(_Delivery(end_sequence, pictures, rendition))
        self._apply(self._pictures[-1])

    def on_sound_sent(self, packets: range, end_sequence: int) -> None:
        self._sound.append(_Delivery(end_sequence, packets))

    def position(self, at: float) -> float:
        """Return where the viewer will be at a time, unless it stalls."""
        holdings = self.holdings
        played = max(at - self._made_at, 0) * holdings.speed * holdings.is_playing
        return self._position + played * float(self._title.rate)

    def held(self, places: range) -> NDArray[np.uint8]:
        return self._held.take(np.arange(places.start, places.stop), mode="wrap")

    def first_lacking(self) -> int:
        """Return the first place that is wanted and lacking, or else the end of what is wanted."""
        is_lacking = self.held(self.wanted) == LACKING
        return self.wanted.start + (
            int(is_lacking.argmax()) if is_lacking.any() else len(self.wanted)
        )

    def lacking_sound(self, until: int) -> range:
        """Return the first packets that are lacking, of those that play before a place."""
        title = self._title
        total = self._sound_packets
        if not total or not self.wanted:
            return range(0)
        first = self._first_sound()
        number = first + self.holdings.sound_held
        for delivery in self._sound:
            if number % total in delivery.numbers:
                number += delivery.numbers.stop - number % total
        laps, picture = divmod(until, title.frames)
        stop = min(laps * total + first_packet(picture, title.rate), first + total)
        lap_start = number - number % total
        return range(number - lap_start, min(stop - lap_start, total))

    def _first_sound(self) -> int:
        return max(first_packet(self._position, self._title.rate) - SOUND_PRE_ROLL, 0)

    def _end_of_sound(self) -> int:
        """Return the first place for which the viewer has reported no sound."""
        if not self._sound_packets:
            return self.wanted.stop
        laps, packet = divmod(self._first_sound() + self.holdings.sound_held, self._sound_packets)
        return laps * self._title.frames + picture_of_packet(packet, self._title.rate)

    def _apply(self, delivery: _Delivery) -> None:
        """The viewer drops a picture that follows none, and one of a rendition that it refuses."""
        first = delivery.numbers.start
        can_follow = self._title.is_key(first) or self._held[first - 1] != LACKING
        if can_follow and self.pinned in (None, delivery.rendition):
            self._held[first : delivery.numbers.stop] = delivery.rendition
