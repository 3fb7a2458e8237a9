"""The server's part: which of a title's side information to send."""

from amc_codec.encode.coded import Role
from amc_papers.side_info.sei import read_side_info, write_side_info
from amc_server.repair.policy import SessionContext


def side_info_to_send(context: SessionContext, picture: int) -> list[bytes]:
    """Where feedback has told which slices of the last picture were lost, only theirs."""
    title, sent_packets = context.title, context.sent_packets
    nals = title.picture(picture).others.get(Role.SIDE_INFO, [])
    if not nals or context.request.viewer.send_side_info == "always":
        return nals
    if not sent_packets.is_reported(last := sent_packets.pictures[-1]):
        return nals
    areas = [last.slices[index].macroblocks for index in last.lost]
    hints = read_side_info(nals[0], title.sps.macroblocks) if areas else []
    positions = title.layout.positions
    needed = [one for one in hints if any(positions.item(one.address) in area for area in areas)]
    return [write_side_info(needed)] if needed else []
