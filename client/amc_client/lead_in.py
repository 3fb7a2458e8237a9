"""A start inside a group, for a viewer that keeps no groups.

The server begins at the key picture before. The pictures from there on are decoded in their own
time, but are not shown.
"""

from collections import deque

from amc_client.due import Due
from amc_client.sound import SoundPacket
from amc_wire.holdings import SOUND_PRE_ROLL


class LeadIn:
    def __init__(self, pictures: int) -> None:
        self._pictures = pictures
        self._pre_roll: deque[SoundPacket] = deque(maxlen=SOUND_PRE_ROLL)

    def hide(self, due: Due) -> Due:
        """Count places from the first picture that is shown."""
        if not self._pictures:
            return due
        units = [unit._replace(place=unit.place - self._pictures) for unit in due.units]
        due = due._replace(units=units, place=due.place - self._pictures)
        if due.place < 0:
            self._pre_roll += due.sound
            return due._replace(place=0, shown=False, sound=())
        if due.place == 0:
            return due._replace(sound=[*self._pre_roll, *due.sound])
        return due
