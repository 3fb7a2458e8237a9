"""Enough of a TURN server (RFC 8656) to hold its clients to their password and permissions."""

import contextlib
import select
import struct
import threading
from dataclasses import dataclass, field
from socket import socket

from aioice import stun, turn

from amc_wire import udp

REALM = "test"


@dataclass
class Allocation:
    relay: socket
    permitted: set = field(default_factory=set)
    channels: dict = field(default_factory=dict)

    def send(self, data, peer):
        if peer[0] in self.permitted:
            self.relay.sendto(data, peer)


class TurnServer:
    def __init__(self, address, user, password):
        self.socket, self.allocations, self.is_running = udp.bind(address), {}, True
        self._key = turn.make_integrity_key(user, REALM, password)

    def run(self):
        while self.is_running:
            clients = {one.relay: client for client, one in self.allocations.items()}
            for ready in select.select([self.socket, *clients], [], [], 0.05)[0]:
                if ready is self.socket:
                    self._from_client(*ready.recvfrom(2000))
                else:
                    self._from_peer(*ready.recvfrom(2000), clients[ready])
        for one in self.socket, *(allocation.relay for allocation in self.allocations.values()):
            one.close()

    def _from_peer(self, data, peer, client):
        if peer[0] in self.allocations[client].permitted:
            message = stun.Message(stun.Method.DATA, stun.Class.INDICATION)
            message.attributes.update({"XOR-PEER-ADDRESS": peer, "DATA": data})
            self.socket.sendto(bytes(message), client)

    def _from_client(self, data, client):
        allocation = self.allocations.get(client)
        if turn.is_channel_data(data):
            channel, size = struct.unpack_from("!HH", data)
            allocation.send(data[4 : 4 + size], allocation.channels[channel])
            return
        request = stun.parse_message(data)
        method, given = request.message_method, request.attributes
        if method == stun.Method.SEND:
            allocation.send(given["DATA"], given["XOR-PEER-ADDRESS"])
            return
        answer = stun.Message(method, stun.Class.RESPONSE, request.transaction_id)
        if request.check_message_integrity(self._key):
            answer.attributes.update(self._grant(given, client))
            answer.add_message_integrity(self._key)
        else:
            answer.message_class = stun.Class.ERROR
            answer.attributes.update({"ERROR-CODE": (401, "Who?"), "REALM": REALM, "NONCE": b"1"})
        self.socket.sendto(bytes(answer), client)

    def _grant(self, given, client):
        if client not in self.allocations:
            self.allocations[client] = Allocation(udp.bind((self.socket.getsockname()[0], 0)))
        allocation = self.allocations[client]
        if peer := given.get("XOR-PEER-ADDRESS"):
            allocation.permitted.add(peer[0])
            allocation.channels[given.get("CHANNEL-NUMBER")] = peer
            return {}
        relayed = allocation.relay.getsockname()
        return {"XOR-RELAYED-ADDRESS": relayed, "XOR-MAPPED-ADDRESS": client, "LIFETIME": 600}


@contextlib.contextmanager
def turn_server(address, user, password):
    server = TurnServer(address, user, password)
    thread = threading.Thread(target=server.run)
    thread.start()
    try:
        yield
    finally:
        server.is_running = False
        thread.join()
