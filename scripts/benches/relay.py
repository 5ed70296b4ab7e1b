"""relay.py PORT DELAY_MS [MBIT] relays UDP to PORT on loopback, with a delay each way.

It prints its own port. MBIT limits the rate towards the clients. SIGUSR1 takes the link away or
brings it back, and SIGUSR2 gives every client a new port, as a NAT does.
"""

import select
import signal
import socket
import sys
import time
from collections import deque
from contextlib import suppress

Address = tuple[str, int]

# The longest that a packet waits for the limited link, in seconds.
MAX_QUEUE = 0.1
BUFFER = 8 << 20


def open_socket() -> socket.socket:
    made = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER)
    made.bind(("127.0.0.1", 0))
    made.setblocking(False)
    return made


class Relay:
    def __init__(self, server: Address, delay: float, bits_per_second: float) -> None:
        self.server, self.delay, self.bits_per_second = server, delay, bits_per_second
        self.front = open_socket()
        self.backs: dict[Address, socket.socket] = {}
        self.up: deque[tuple[float, socket.socket, bytes, Address]] = deque()
        self.down: deque[tuple[float, socket.socket, bytes, Address]] = deque()
        self.busy_until = 0.0
        self.is_up = True

    def toggle(self, *_: object) -> None:
        self.is_up = not self.is_up

    def rebind(self, *_: object) -> None:
        self.backs = {}

    def step(self) -> None:
        clients = {back: client for client, back in self.backs.items()}
        waits = [
            queue[0][0] - time.monotonic() for queue in (self.up, self.down) if queue
        ]
        timeout = max(0, min([*waits, 0.05]))
        for source in select.select([self.front, *clients], [], [], timeout)[0]:
            with suppress(BlockingIOError):
                while True:
                    packet, sender = source.recvfrom(65535)
                    if self.is_up and source is self.front:
                        self.queue_up(packet, sender)
                    elif self.is_up:
                        self.queue_down(packet, clients[source])
        for queue in (self.up, self.down):
            while queue and queue[0][0] <= time.monotonic():
                _, through, packet, to = queue.popleft()
                through.sendto(packet, to)

    def queue_up(self, packet: bytes, client: Address) -> None:
        back = self.backs.get(client) or self.backs.setdefault(client, open_socket())
        self.up.append((time.monotonic() + self.delay, back, packet, self.server))

    def queue_down(self, packet: bytes, client: Address) -> None:
        now = time.monotonic()
        if self.busy_until - now < MAX_QUEUE:
            took = 8 * len(packet) / self.bits_per_second
            self.busy_until = max(self.busy_until, now) + took
            self.down.append((self.busy_until + self.delay, self.front, packet, client))


def main() -> None:
    port, delay_ms, *mbit = sys.argv[1:]
    rate = float(mbit[0]) * 1e6 if mbit else float("inf")
    relay = Relay(("127.0.0.1", int(port)), float(delay_ms) / 1000, rate)
    signal.signal(signal.SIGUSR1, relay.toggle)
    signal.signal(signal.SIGUSR2, relay.rebind)
    print(relay.front.getsockname()[1], flush=True)
    while True:
        relay.step()


if __name__ == "__main__":
    main()
