"""Checks a CONNECT-UDP proxy on loopback, with nothing of Sidekick's in the client.

Usage: connect_udp.py PORT CERTIFICATE TOKEN_FILE
"""

import asyncio
import socket
import sys
import threading
from collections import defaultdict
from pathlib import Path

from aioquic.asyncio import QuicConnectionProtocol, connect
from aioquic.buffer import encode_uint_var
from aioquic.h3.connection import H3_ALPN, H3Connection
from aioquic.h3.events import DatagramReceived, DataReceived, HeadersReceived
from aioquic.quic.configuration import QuicConfiguration

ENABLE_CONNECT_PROTOCOL = 0x08
H3_DATAGRAM = 0x33
DATAGRAM_CAPSULE = 0x00
RESERVED_CAPSULE = 0x17
UDP_CONTEXT = b"\x00"


def echo(target):
    # On a plain socket, because asyncio's transports drop empty datagrams.
    while True:
        target.sendto(*target.recvfrom(65535))


class Client(QuicConnectionProtocol):
    def __init__(self, quic, **arguments):
        super().__init__(quic, **arguments)
        # This is aioquic's only switch for the H3_DATAGRAM setting.
        datagrams = quic.configuration.max_datagram_frame_size is not None
        self.http = H3Connection(quic, enable_webtransport=datagrams)
        self.events = defaultdict(asyncio.Queue)
        self.has_settings = asyncio.Event()

    def quic_event_received(self, event):
        for found in self.http.handle_event(event):
            self.events[type(found), found.stream_id].put_nowait(found)
        if self.http.received_settings is not None:
            self.has_settings.set()

    async def next_event(self, kind, stream):
        self.transmit()
        return await self.events[kind, stream].get()

    async def open(self, target, token):
        path = f"/.well-known/masque/udp/{target}/"
        return await self.request("connect-udp", path, token)

    async def request(self, protocol, path, token):
        await self.has_settings.wait()
        stream = self._quic.get_next_available_stream_id()
        fields = {
            ":method": "CONNECT",
            ":protocol": protocol,
            ":scheme": "https",
            ":authority": "localhost",
            ":path": path,
            "capsule-protocol": "?1",
        }
        if token:
            fields["proxy-authorization"] = f"Bearer {token}"
        head = [(name.encode(), value.encode()) for name, value in fields.items()]
        self.http.send_headers(stream, head)
        return stream, dict((await self.next_event(HeadersReceived, stream)).headers)


def capsule(kind, value):
    return encode_uint_var(kind) + encode_uint_var(len(value)) + value


async def check_datagrams(client, target, token):
    _, head = await client.open(target, None)
    assert head[b":status"] == b"407", head
    assert head[b"proxy-authenticate"] == b"Bearer", head
    _, head = await client.open("127.0.0.1/0", token)
    assert head[b":status"] == b"400", head
    settings = client.http.received_settings
    assert settings[ENABLE_CONNECT_PROTOCOL] == settings[H3_DATAGRAM] == 1

    stream, head = await client.open(target, token)
    assert head == {b":status": b"200", b"capsule-protocol": b"?1"}, head
    client.http.send_datagram(stream, b"\x2a" + b"an unknown context")
    for size in (0, 1, 1200, 1280):
        sent = UDP_CONTEXT + b"x" * size
        client.http.send_datagram(stream, sent)
        assert (await client.next_event(DatagramReceived, stream)).data == sent

    sent = UDP_CONTEXT + b"in a capsule"
    unknown = capsule(RESERVED_CAPSULE, bytes(100_000))
    client.http.send_data(stream, unknown + capsule(DATAGRAM_CAPSULE, sent), False)
    assert (await client.next_event(DatagramReceived, stream)).data == sent


async def check_capsules(client, target, token):
    stream, head = await client.open(target, token)
    assert head[b":status"] == b"200", head
    sent = capsule(DATAGRAM_CAPSULE, UDP_CONTEXT + b"y" * 5000)
    client.http.send_data(stream, sent, False)
    received = b""
    while len(received) < len(sent):
        received += (await client.next_event(DataReceived, stream)).data
    assert received == sent


async def main(port, certificate, token):
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    listener.bind(("127.0.0.1", 0))
    threading.Thread(target=echo, args=[listener], daemon=True).start()
    target = "{}/{}".format(*listener.getsockname())
    for check, frame_size in ((check_datagrams, 65535), (check_capsules, None)):
        settings = QuicConfiguration(
            alpn_protocols=H3_ALPN,
            server_name="localhost",
            max_datagram_size=1350,
            max_datagram_frame_size=frame_size,
        )
        settings.load_verify_locations(certificate)
        async with connect(
            "127.0.0.1", port, configuration=settings, create_protocol=Client
        ) as client:
            await check(client, target, token)


if __name__ == "__main__":
    token = Path(sys.argv[3]).read_text().strip()
    asyncio.run(asyncio.wait_for(main(int(sys.argv[1]), sys.argv[2], token), 30))
