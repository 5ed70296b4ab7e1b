"""The short-lived clients and the faults of the soak, on the network that soak.sh makes."""

import asyncio
import itertools
import os
import random
import signal
import socket
from asyncio.subprocess import DEVNULL, PIPE, Process
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

GATEWAY, SERVER = "192.0.2.1", "198.51.100.1"
ON_GATEWAY = "nsenter --net=/run/netns/gateway"
ON_SERVER = "nsenter --net=/run/netns/server"
TUNNEL = f"--tunnel https://{SERVER}:4434 --token-file token -k"
FETCH = "sidekick fetch -sSf -m 30 --http3-only"
CURL = "curl -sSfk -m 30 --noproxy *"
METRICS = {
    "proxy": f"{GATEWAY}:9153",
    "tunnel serve": f"{SERVER}:9154",
    "tunnel up": "127.0.0.1:9155",
    "tunnel forward": "127.0.0.1:9156",
}
LOG = os.open("clients.log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
SMALL = random.Random(1).randbytes(150_000)
LARGE_BYTES = 20_000_000

# Each lacks only the file's name.
DOWNLOADS = {
    "Download from quiche": f"{FETCH} -k https://{SERVER}:4433/",
    "Download from tquic": f"{FETCH} -k https://{SERVER}:4436/",
    "Download over TCP": f"{CURL} https://{SERVER}:4433/",
    "`fetch --tunnel`": f"{FETCH} {TUNNEL} https://203.0.113.1:4433/",
    "QUIC through `tunnel forward`": f"{FETCH} -k https://127.0.0.1:4435/",
    "QUIC through `tunnel up`": f"{FETCH} -k https://203.0.113.1:4433/",
    "TCP through `tunnel up`": f"{CURL} https://203.0.113.1:4433/",
}
uploads, devices, addresses = itertools.count(), itertools.count(), itertools.count()

# Returns whether it did what it was meant to.
Operation = Callable[[], Awaitable[bool]]


async def start(command: str, stdout: int = PIPE) -> Process:
    words = command.split()
    return await asyncio.create_subprocess_exec(*words, stdout=stdout, stderr=LOG)


async def output(command: str) -> bytes | None:
    """What the command prints, if it succeeds."""
    process = await start(command)
    printed, _ = await process.communicate()
    return printed if process.returncode == 0 else None


async def kill(process: Process) -> bool:
    if process.returncode is None:
        with suppress(ProcessLookupError):
            os.kill(process.pid, signal.SIGKILL)
    return await process.wait() == -signal.SIGKILL


async def download(command: str) -> bool:
    return await output(f"{command}small") == SMALL


async def upload(port: int) -> bool:
    stored = Path(f"root/upload-{next(uploads)}")
    sent = await output(
        f"{FETCH} -k -T root/small https://{SERVER}:{port}/{stored.name}"
    )
    is_whole = sent is not None and stored.read_bytes() == SMALL
    stored.unlink(missing_ok=True)
    return is_whole


async def new_ip_tunnel() -> bool:
    """Downloads through a `tunnel up` of its own, which is then killed."""
    device = f"short{next(devices)}"
    up = await start(
        f"sidekick tunnel up {TUNNEL} --device {device} --route 203.0.113.2"
    )
    is_up = up.stdout is not None and b"is up" in await up.stdout.readline()
    worked = is_up and await download(f"{CURL} https://203.0.113.2:4433/")
    return await kill(up) and worked


async def scrape() -> bool:
    pages = [f"http://{address}/metrics" for address in METRICS.values()]
    pages += [f"http://{METRICS['proxy']}/{path}" for path in ("live", "status")]
    return await output(f"{CURL} --fail-early {' '.join(pages)}") is not None


async def killed_transfer() -> bool:
    commands = [f"{command}large" for command in DOWNLOADS.values()]
    commands += [
        f"{FETCH} -k -T root/large https://{SERVER}:{port}/never"
        for port in (4433, 4436)
    ]
    process = await start(random.choice(commands), DEVNULL)
    await asyncio.sleep(random.uniform(0.1, 0.8))
    return await kill(process)


async def heavy_loss(link: int) -> bool:
    os.kill(link, signal.SIGUSR1)
    await asyncio.sleep(5)
    os.kill(link, signal.SIGUSR1)
    return True


async def outage() -> bool:
    went_down = await output(f"{ON_GATEWAY} ip link set lan down") is not None
    await asyncio.sleep(random.uniform(1, 5))
    return await output(f"{ON_GATEWAY} ip link set lan up") is not None and went_down


async def new_address() -> bool:
    count = next(addresses)
    old, new = (f"192.0.2.{2 + each % 250}/24 dev near" for each in (count, count + 1))
    added = await output(f"ip address add {new}") is not None
    return added and await output(f"ip address delete {old}") is not None


async def garbage() -> bool:
    """Sends noise to every port, some of which begins as a Sidekick message or a QUIC packet."""
    ports = [(SERVER, 4433), (SERVER, 4434), (SERVER, 4436), (GATEWAY, 4437)]
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for address in [*ports, ("127.0.0.1", 4435)]:
            message = b"\x0bSK\x01" + bytes([random.randint(1, 13)])
            for first in (b"", message, b"\xc0\0\0\0\x01\x08", b"\x40"):
                size = random.choice([random.randrange(100), 1200 - len(first)])
                sender.sendto(first + random.randbytes(size), address)
    host, port = random.choice([*METRICS.values(), f"{SERVER}:4433"]).split(":")
    _, writer = await asyncio.wait_for(asyncio.open_connection(host, port), 30)
    writer.write(random.randbytes(100))
    writer.close()
    return True


async def hang_up(servers: list[Process]) -> bool:
    for server in servers:
        server.send_signal(signal.SIGHUP)
    return True


def operations(link: int, servers: list[Process]) -> dict[str, tuple[float, Operation]]:
    """Each operation by name, with the mean pause between two of its kind in seconds."""
    return {
        **{name: (4, partial(download, each)) for name, each in DOWNLOADS.items()},
        "Upload to quiche": (8, partial(upload, 4433)),
        "Upload to tquic": (8, partial(upload, 4436)),
        "A new `tunnel up`, then killed": (20, new_ip_tunnel),
        "Metrics and status pages": (10, scrape),
        "Fault: a client killed in mid-transfer": (4, killed_transfer),
        "Fault: 5 s of 20% loss": (40, partial(heavy_loss, link)),
        "Fault: the gateway's link down for 1 to 5 s": (70, outage),
        "Fault: the client gets a new address": (45, new_address),
        "Fault: 20 garbage datagrams and a garbage TCP stream": (2, garbage),
        "Fault: SIGHUP to the three servers": (15, partial(hang_up, servers)),
    }
