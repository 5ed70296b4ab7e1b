"""check.py [--parse-only] [PAGE]... checks the commands of the manual against the real programs.

Every command of ours, in a block or in the text, has to be accepted with its subcommand and flags.
The scripts and Cargo targets that a block names have to exist. A block that has one of our commands
is also run, on the machine that host.sh makes, unless NOT_RUN says why it cannot be.
"""

import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from pathlib import Path

from pages import PROGRAMS, Fault, Snippet, snippets

# A text that only that block of the page has, and the reason.
NOT_RUN = {
    ("docs/gateway.md", "systemctl"): "it installs a service",
    ("docs/lab.md", "--real"): "real runs take seconds each, and have their own tests",
    ("docs/media.md", "ffplay"): "it needs ffmpeg and a screen",
    ("docs/serve.md", "fullchain.pem"): "it needs a public site",
    (
        "docs/tunnel.md",
        "tunnel up",
    ): "it needs three machines, as the tunnel's tests have",
}
# What a block that is run may use besides our programs.
TOOLS = {"base64", "cat", "cmp", "echo", "head", "mkdir", "openssl", "seq"}
# What a block that has none of our programs may use besides. These build, or change the machine.
SYSTEM_TOOLS = {
    *("apt", "cargo", "cc", "cd", "ethtool", "install", "ip", "journalctl"),
    *("setcap", "sysctl", "systemctl", "umask"),
}
CARGO_TARGETS = {"--bench", "--bin", "--example", "--test"}
# Only a hang takes this many seconds.
TIMEOUT = 120


def run(words: list[str]) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        words,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        errors="replace",
        timeout=TIMEOUT,
        check=False,
    )


def program_of(words: list[str]) -> str:
    return Path(words[0]).name


def parse(words: list[str]) -> None:
    """A program checks the flags and values before `--help`, and then does nothing but print."""
    result = run([program_of(words), *words[1:], "--help"])
    if result.returncode == 0:
        return
    placeholder = re.search(r"invalid value '([A-Z][A-Z=_]*)'", result.stderr)
    if not placeholder:
        raise Fault(result.stderr.strip())
    # The flag is known, since its value was looked at.
    place = words.index(placeholder[1])
    parse(words[: place - 1] + words[place + 1 :])


@cache
def cargo_names() -> set[tuple[str, str]]:
    """Each flag of Cargo that names a part of the workspace, with each name that it takes."""
    metadata = run(["cargo", "metadata", "--no-deps", "--format-version=1"])
    names = set()
    for package in json.loads(metadata.stdout)["packages"]:
        names |= {(flag, package["name"]) for flag in ("-p", "--package")}
        names |= {(f"--{each['kind'][0]}", each["name"]) for each in package["targets"]}
    return names


def check_command(words: list[str]) -> None:
    if program_of(words) in PROGRAMS:
        parse(words)
    elif words[0].startswith("scripts/") and not os.access(words[0], os.X_OK):
        raise Fault(f"there is no {words[0]}")
    elif words[0] == "cargo":
        for flag, name in pairwise(words):
            is_named = flag in {"-p", "--package", *CARGO_TARGETS}
            if is_named and (flag, name) not in cargo_names():
                raise Fault(f"the workspace has no {flag} {name}")


def excuses(block: Snippet) -> set[tuple[str, str]]:
    return {
        key for key in NOT_RUN if key[0] == str(block.page) and key[1] in block.text
    }


def is_to_run(snippet: Snippet) -> bool:
    """Fails for a block that can neither be run nor is known to need more than a test has."""
    if not snippet.is_block or excuses(snippet):
        return False
    programs = {words[0] for words in snippet.commands()}
    is_ours = any(Path(program).name in PROGRAMS for program in programs)
    unknown = programs - PROGRAMS - TOOLS
    if not is_ours:
        unknown = {each for each in unknown - SYSTEM_TOOLS if each[:8] != "scripts/"}
    if unknown:
        raise Fault(
            f"cannot run {sorted(unknown)}; add to TOOLS or NOT_RUN in {__file__}"
        )
    if is_ours and re.search(r">\s*/(?!dev/null)", snippet.text):
        raise Fault(f"it writes outside its folder; add it to NOT_RUN in {__file__}")
    return is_ours


def run_block(block: Snippet) -> None:
    # host.sh puts servers in the background itself, so that it can wait until they are ready.
    script = re.sub(r" &( *#.*)?$", "", block.text, flags=re.MULTILINE)
    isolate = ["unshare", "-Urnm", "--pid", "--fork", "--kill-child", "--mount-proc"]
    result = run([*isolate, "bash", "-c", f". scripts/manual/host.sh\n{script}"])
    if result.returncode != 0:
        raise Fault(f"exit code {result.returncode}: {result.stderr.strip()}")


def check(snippet: Snippet, may_run: bool) -> str:
    try:
        for words in snippet.commands():
            check_command(words)
        if is_to_run(snippet) and may_run:
            run_block(snippet)
            return "run"
        return "parsed"
    except (Fault, ValueError, subprocess.TimeoutExpired) as fault:
        print(f"{snippet.page}:{snippet.line}: {fault}", file=sys.stderr)
        return "failed"


def main() -> None:
    may_run = "--parse-only" not in sys.argv
    named = [Path(each) for each in sys.argv[1:] if each != "--parse-only"]
    pages = named or sorted([*Path().glob("*.md"), *Path("docs").rglob("*.md")])
    try:
        found = [snippet for page in pages for snippet in snippets(page)]
    except Fault as fault:
        sys.exit(str(fault))
    for key in NOT_RUN:
        count = sum(each.is_block and key in excuses(each) for each in found)
        if count != 1 and Path(key[0]) in pages:
            sys.exit(f"{key} in NOT_RUN has to match one block, and matches {count}")
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda snippet: check(snippet, may_run), found))
    counts = (f"{results.count(each)} {each}" for each in ("run", "parsed", "failed"))
    print("manual:", ", ".join(counts))
    sys.exit("failed" in results)


if __name__ == "__main__":
    main()
