"""soak_link.py NAME NAME DELAY_MS LOSS_PERCENT joins two new TAP devices by a link of 20 Mbit/s.

It stands in for netem, which not every kernel has. SIGUSR1 starts or ends a spell of heavy loss.
"""

import fcntl
import os
import random
import select
import signal
import struct
import sys
import time
from collections import deque
from contextlib import suppress

TUNSETIFF = 0x400454CA
IFF_TAP, IFF_NO_PI = 0x0002, 0x1000
BYTES_PER_SECOND = 20e6 / 8
# The longest that a frame waits for the link, in seconds.
MAX_QUEUE = 0.1
HEAVY_LOSS = 0.2


def open_tap(name: str) -> int:
    tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    request = struct.pack("16sH22x", name.encode(), IFF_TAP | IFF_NO_PI)
    fcntl.ioctl(tap, TUNSETIFF, request)
    return tap


class Direction:
    def __init__(self, source: int, sink: int, delay: float) -> None:
        self.source, self.sink, self.delay = source, sink, delay
        self.frames: deque[tuple[float, bytes]] = deque()
        self.busy_until = 0.0

    def read(self, loss: float) -> None:
        with suppress(BlockingIOError):
            while frame := os.read(self.source, 2048):
                now = time.monotonic()
                if self.busy_until - now < MAX_QUEUE and random.random() >= loss:
                    took = len(frame) / BYTES_PER_SECOND
                    self.busy_until = max(self.busy_until, now) + took
                    self.frames.append((self.busy_until + self.delay, frame))

    def write(self) -> None:
        while self.frames and self.frames[0][0] <= time.monotonic():
            # A device that is down refuses the frame.
            with suppress(OSError):
                os.write(self.sink, self.frames.popleft()[1])


def main() -> None:
    one, other = map(open_tap, sys.argv[1:3])
    delay = float(sys.argv[3]) / 1000
    losses = deque([float(sys.argv[4]) / 100, HEAVY_LOSS])
    signal.signal(signal.SIGUSR1, lambda *_: losses.rotate())
    random.seed(1)
    directions = [Direction(one, other, delay), Direction(other, one, delay)]
    print("ready", flush=True)
    while True:
        due = [way.frames[0][0] - time.monotonic() for way in directions if way.frames]
        # Frames leave in batches a millisecond apart, which saves wake-ups.
        timeout = max(min(due), 0.001) if due else None
        ready = select.select([one, other], [], [], timeout)[0]
        for way in directions:
            if way.source in ready:
                way.read(losses[0])
            way.write()


if __name__ == "__main__":
    main()
