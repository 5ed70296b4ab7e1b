"""Checks a CONNECT-IP proxy with a client that offers none of Sidekick's extensions.

QUIC and HTTP/3 are aioquic's. The capsules are written here, from RFC 9484.

Usage: connect_ip.py SERVER TOKEN_FILE ECHO_HOST
"""

import asyncio
import ssl
import struct
import sys
from ipaddress import ip_address
from pathlib import Path

from aioquic.asyncio import connect
from aioquic.buffer import Buffer
from aioquic.h3.connection import H3_ALPN
from aioquic.h3.events import DatagramReceived, DataReceived
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.events import StreamReset
from connect_udp import Client, capsule

ADDRESS_ASSIGN, ADDRESS_REQUEST, ROUTE_ADVERTISEMENT = 1, 2, 3
H3_MESSAGE_ERROR = 0x10E
IP_CONTEXT = b"\x00"
ICMP, UDP, SCTP = 1, 17, 132
PROHIBITED = bytes([3, 13])


class IpClient(Client):
    def quic_event_received(self, event):
        if isinstance(event, StreamReset):
            self.events[StreamReset, event.stream_id].put_nowait(event)
        super().quic_event_received(event)

    async def open_ip(self, scope, token):
        return await self.request(
            "connect-ip", f"/.well-known/masque/ip/{scope}/", token
        )

    async def settings(self, stream):
        """The values of the next assignment and of the advertisement after it."""
        data = Buffer(data=(await self.next_event(DataReceived, stream)).data)
        values = []
        for expected in (ADDRESS_ASSIGN, ROUTE_ADVERTISEMENT):
            assert data.pull_uint_var() == expected
            values.append(data.pull_bytes(data.pull_uint_var()))
        return values

    async def exchange(self, stream, packet):
        self.http.send_datagram(stream, IP_CONTEXT + packet)
        answer = (await self.next_event(DatagramReceived, stream)).data
        assert answer.startswith(IP_CONTEXT), answer
        return answer[1:]


def udp(source, destination, data):
    start = struct.pack("!BxH4xBB", 0x45, 28 + len(data), 64, UDP)
    total = sum(struct.unpack("!9H", start + source + destination))
    checksum = struct.pack("!H", -total % 0xFFFF)
    ports = struct.pack("!HHH2x", 5000, 7, 8 + len(data))
    return start + checksum + source + destination + ports + data


async def check(client, token, host):
    for scope, secret, status in (
        ("*/*", None, b"407"),
        ("192.0.2.1%2F24/*", token, b"400"),
        ("*/256", token, b"400"),
    ):
        _, head = await client.open_ip(scope, secret)
        assert head[b":status"] == status, head

    stream, head = await client.open_ip("%2A/*", token)
    assert head == {b":status": b"200", b"capsule-protocol": b"?1"}, head
    assigned, routes = await client.settings(stream)
    own = assigned[2:6]
    assert assigned[:7] == b"\x00\x04" + own + b"\x20", assigned
    assert routes[:10] == b"\x04" + bytes(4) + b"\xff" * 4 + b"\x00", routes
    request = b"\x07\x04" + bytes(4) + b"\x20"
    client.http.send_data(stream, capsule(ADDRESS_REQUEST, request), False)
    assigned, _ = await client.settings(stream)
    assert assigned[:7] == b"\x07\x04" + own + b"\x20", assigned

    client.http.send_datagram(stream, IP_CONTEXT + b"no IP packet")
    data = b"x" * (1280 - 28)
    assert (await client.exchange(stream, udp(own, host, data)))[28:] == data
    other = own[:3] + bytes([own[3] ^ 1])
    error = await client.exchange(stream, udp(other, host, b"from another address"))
    assert (error[9], error[20:22]) == (ICMP, PROHIBITED), error

    client.http.send_data(stream, capsule(ADDRESS_REQUEST, b""), False)
    assert (await client.next_event(StreamReset, stream)).error_code == H3_MESSAGE_ERROR

    stream, _ = await client.open_ip(f"{ip_address(host)}/{SCTP}", token)
    assigned, routes = await client.settings(stream)
    assert routes == b"\x04" + host + host + bytes([SCTP]), routes
    error = await client.exchange(stream, udp(assigned[2:6], host, b"out of scope"))
    assert (error[9], error[20:22]) == (ICMP, PROHIBITED), error


async def main(server, token, host):
    settings = QuicConfiguration(
        alpn_protocols=H3_ALPN,
        max_datagram_size=1350,
        max_datagram_frame_size=65535,
        verify_mode=ssl.CERT_NONE,
    )
    async with connect(
        server, 443, configuration=settings, create_protocol=IpClient
    ) as client:
        await check(client, token, ip_address(host).packed)


if __name__ == "__main__":
    token = Path(sys.argv[2]).read_text().strip()
    asyncio.run(asyncio.wait_for(main(sys.argv[1], token, sys.argv[3]), 60))
