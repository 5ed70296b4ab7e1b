"""soak.py MINUTES LINK_PID runs the long-lived programs under soak_load.py, and prints two tables.

It fails if one of them exits, or if under four in five operations of a kind succeed.
"""

import asyncio
import os
import random
import re
import sys
import time
from asyncio.subprocess import STDOUT, Process
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from statistics import linear_regression, median
from typing import NamedTuple

import soak_load as load
from soak_load import METRICS, ON_GATEWAY, ON_SERVER, SERVER, TUNNEL

IDENTITY = "--cert cert.pem --key key.pem"
SERVE = f"{ON_SERVER} sidekick serve {IDENTITY} --root root --upload"
PROGRAMS = {
    "`sidekick-proxy`": f"{ON_GATEWAY} sidekick-proxy --interface lan"
    f" --control-port 4437 --metrics {METRICS['proxy']}",
    "`serve`, quiche and TCP": f"{SERVE} --listen 0.0.0.0:4433 --tcp",
    "`serve`, tquic": f"{SERVE} --listen 0.0.0.0:4436 --stack tquic",
    "`tunnel serve`": f"{ON_SERVER} sidekick tunnel serve {IDENTITY} --token-file token"
    f" --listen {SERVER}:4434 --pool 10.77.0.0/26 --allow 203.0.113.0/24"
    f" --metrics {METRICS['tunnel serve']}",
    "`tunnel up`": f"sidekick tunnel up {TUNNEL} --route 203.0.113.1"
    f" --metrics {METRICS['tunnel up']}",
    "`tunnel forward`": f"sidekick tunnel forward {TUNNEL} --target 203.0.113.1:4433"
    f" --metrics {METRICS['tunnel forward']}",
}
SAMPLE_SECONDS = 5
MIN_SUCCESS = 0.8
MAX_GROWTH = 1.05


class Sample(NamedTuple):
    minute: float
    megabytes: float
    descriptors: int


@dataclass
class Program:
    name: str
    process: Process
    log: Path
    samples: list[Sample] = field(default_factory=list)

    def sample(self, minute: float) -> None:
        if self.process.returncode is not None:
            sys.exit(f"error: {self.name} exited:\n{self.log.read_text()[-2000:]}")
        folder = Path(f"/proc/{self.process.pid}")
        pages = int((folder / "statm").read_text().split()[1])
        megabytes = pages * os.sysconf("SC_PAGE_SIZE") / 1e6
        self.samples.append(Sample(minute, megabytes, len(os.listdir(folder / "fd"))))

    def has_more_open(self) -> bool:
        return self.samples[-1].descriptors > self.samples[0].descriptors

    def row(self, minutes: int) -> str:
        """The first third is left out of the trend, since killed clients pile up until they time out."""
        loaded = [each for each in self.samples if each.minute < minutes]
        thirds = [
            [each for each in loaded if int(3 * each.minute / minutes) == third]
            for third in range(3)
        ]
        memory = [median(each.megabytes for each in third) for third in thirds]
        files = [median(each.descriptors for each in third) for third in thirds]
        times, sizes, _ = zip(*thirds[1], *thirds[2], strict=True)
        slope = 1000 * linear_regression(times, sizes).slope
        growth, first, last = memory[2] / memory[1], self.samples[0], self.samples[-1]
        cells = [
            self.name,
            ", ".join(f"{each:.1f}" for each in memory),
            f"{growth:.3f} (target ≤ {MAX_GROWTH}){missed(growth > MAX_GROWTH)}",
            f"{slope:.0f}",
            ", ".join(f"{each:.0f}" for each in files),
            f"{first.descriptors}, {last.descriptors}{missed(self.has_more_open())}",
        ]
        return f"| {' | '.join(cells)} |"


def missed(is_missed: bool) -> str:
    return " **missed**" if is_missed else ""


async def launch(name: str, command: str, log: Path) -> Program:
    with log.open("wb") as file:
        words = command.split()
        process = await asyncio.create_subprocess_exec(
            *words, stdout=file, stderr=STDOUT
        )
    for _ in range(200):
        if re.search("ready|listening|is up", log.read_text()):
            return Program(name, process, log)
        await asyncio.sleep(0.1)
    sys.exit(f"error: {name} did not start:\n{log.read_text()}")


async def repeat(pause: float, operation: load.Operation, end: float) -> list[bool]:
    outcomes: list[bool] = []
    while True:
        await asyncio.sleep(pause * random.uniform(0.5, 1.5))
        if time.monotonic() >= end:
            return outcomes
        outcomes.append(False)
        # An outage also fails the sockets of this program.
        with suppress(OSError, asyncio.TimeoutError):
            outcomes[-1] = await operation()


async def counter(program: str, name: str) -> int:
    page = await load.output(f"{load.CURL} http://{METRICS[program]}/metrics") or b""
    found = re.search(rf"^sidekick_{name}_total\S* (\d+)", page.decode(), re.MULTILINE)
    if not found:
        sys.exit(f"error: the metrics of the {program} lack {name}")
    return int(found[1])


async def main(minutes: int, link: int) -> None:
    random.seed(1)
    Path("root").mkdir()
    Path("root/small").write_bytes(load.SMALL)
    Path("root/large").write_bytes(bytes(load.LARGE_BYTES))
    programs = [
        await launch(name, command, Path(f"{number}.log"))
        for number, (name, command) in enumerate(PROGRAMS.items())
    ]
    # At its first upload a server opens three folders of /proc, which it then keeps.
    for port in (4433, 4436):
        await load.upload(port)
    servers = [each.process for each in programs if "serve" in each.name]
    start = time.monotonic()
    tasks = {
        name: asyncio.create_task(repeat(pause, operation, start + 60 * minutes))
        for name, (pause, operation) in load.operations(link, servers).items()
    }
    # The rest lasts until the killed clients have timed out, and at most half as long as the load.
    while (minute := (time.monotonic() - start) / 60) < 1.5 * minutes:
        for program in programs:
            program.sample(minute)
        if minute >= minutes and not any(each.has_more_open() for each in programs):
            break
        await asyncio.sleep(SAMPLE_SECONDS)
    outcomes = {name: await task for name, task in tasks.items()}

    print(
        "\n| Process | Resident MB in each third | Last third, of the second | Trend, kB a minute"
        " | Descriptors in each third | At the start, and after the rest |"
    )
    print("|---|---|---|---|---|---|")
    print(*(program.row(minutes) for program in programs), sep="\n")
    print(f"\n| In {minutes} minutes | Tried | Succeeded |\n|---|---|---|")
    for name, each in outcomes.items():
        print(f"| {name} | {len(each)} | {sum(each)} |")
    print(
        f"\nThe proxy opened {await counter('proxy', 'sessions_opened'):,} sessions,"
        f" and sent {await counter('proxy', 'repairs'):,} repairs"
        f" and {await counter('proxy', 'reports'):,} quACKs."
        f"\nThe tunnel server took {await counter('tunnel serve', 'tunnel_connections_opened'):,}"
        f" connections, and sent {await counter('tunnel serve', 'tunnel_symbols'):,} symbols."
        f" The rest took {minute - minutes:.0f} minutes."
    )
    for name, each in outcomes.items():
        if sum(each) < MIN_SUCCESS * len(each):
            log = Path("clients.log").read_text()[-2000:]
            sys.exit(f"error: too many failures of: {name}\n{log}")


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), int(sys.argv[2])))
