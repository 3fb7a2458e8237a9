"""What the playout buffer hands to the screen."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from amc_client.sound import SoundPacket


class AccessUnit(NamedTuple):
    """What there is of a picture."""

    tick: int
    picture: int  # its number in the title, in decoding order
    place: int  # the interval of the session in which it is shown
    nals: list[bytes] | None  # None for one that was never sent, and repeats the last
    is_whole: bool = False
    is_final: bool = True  # neither it nor an earlier one will be decoded again
    next_nals: Sequence[bytes] = ()  # of the picture after, which may tell how to conceal this one
    rendition: int | None = None  # unless none of its packets came
    followed: Collection[bytes] = ()  # if it is not whole: its slices that no hole follows


class Due(NamedTuple):
    """The work of one tick: what to decode, and then what to show."""

    tick: int
    units: list[AccessUnit]
    take_back: int  # pictures to undo before decoding the units
    still_open: int  # pictures that may be taken back later
    place: int  # the one that is shown now, or else next
    # False until the first picture's turn, and past the end while a recording awaits late packets.
    shown: bool = False
    shown_tick: int = 0  # the interval that is shown, as timestamps count
    picture: int = 0  # the one that belongs there, by its number in display order
    decoded_tick: int | None = None  # that picture's tick, if it has been decoded
    is_held: bool = False  # the last picture shown is shown again
    is_clean: bool = True
    sound: Sequence[SoundPacket] = ()
    follows_jump: bool = False  # places count anew, and units before place 0 are only decoded
