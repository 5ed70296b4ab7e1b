"""Finds the shell commands in a page of Markdown."""

import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

PROGRAMS = {"sidekick", "sidekick-proxy", "sidekick-lab"}

FENCE = re.compile(r"^ *(```+|~~~+) *(\S*).*\n((?s:.*?))^ *\1 *$", re.MULTILINE)
HERE_DOCUMENT = re.compile(r"<<-? *'?(\w+)'?.*\n(?s:.*?)^\1$", re.MULTILINE)
OUR_COMMAND = r"(?:sudo )?(?:\S*/)?sidekick(?:-proxy|-lab)? +[-a-z].*?"
SPAN = re.compile(rf"`({OUR_COMMAND})`", re.DOTALL)
# In output a command follows a prompt. Without one it would be a command in the wrong kind of block.
PROMPTED = re.compile(r"^\$ (.*)", re.MULTILINE)
MISPLACED = re.compile(
    rf"^ *(?:{OUR_COMMAND}|(?:sudo|cargo) .*|scripts/.*)$", re.MULTILINE
)
INDENTED = re.compile(rf"^ {{4,}}{OUR_COMMAND}$", re.MULTILINE)
OTHER_LANGUAGES = {"", "c", "json", "rust", "text", "toml"}


class Fault(Exception):
    """Something in the manual does not work as it is written."""


@dataclass
class Snippet:
    page: Path
    line: int
    text: str
    is_block: bool

    def commands(self) -> Iterator[list[str]]:
        """The words of each simple command, without `sudo`, variables and redirections."""
        text = HERE_DOCUMENT.sub("", self.text).replace("\\\n", " ")
        for line in re.sub(r"\$\(.*?\)", "substituted", text).splitlines():
            lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
            lexer.whitespace_split = True
            words: list[str] = []
            tokens = iter([*lexer, ";"])
            for token in tokens:
                if token in {"<", ">", ">>", ">&"}:
                    next(tokens)
                elif token and not token.strip(";&|()"):
                    if words:
                        yield words
                    words = []
                elif words or not re.fullmatch(r"sudo|\w+=.*", token):
                    words.append(token)


def snippets(page: Path) -> Iterator[Snippet]:
    """The `sh` blocks, the commands behind a prompt, and our commands in the running text."""
    text = page.read_text()

    def line_of(match: re.Match[str]) -> int:
        return text.count("\n", 0, match.start()) + 1

    for fence in FENCE.finditer(text):
        language, body, line = fence[2], fence[3], line_of(fence)
        if language == "sh":
            yield Snippet(page, line, body, True)
        elif language not in OTHER_LANGUAGES or MISPLACED.search(body):
            raise Fault(f"{page}:{line}: mark commands as sh, and output as text")
        else:
            for command in PROMPTED.findall(body):
                yield Snippet(page, line, command, False)
    text = FENCE.sub(lambda fence: "\n" * fence[0].count("\n"), text)
    if stray := INDENTED.search(text) or re.search(r"```|~~~", text):
        raise Fault(f"{page}:{line_of(stray)}: put this in a closed sh block")
    for span in SPAN.finditer(text):
        yield Snippet(page, line_of(span), " ".join(span[1].split()), False)
