"""The commands' own help, as Markdown."""

import contextlib
import io
import os
import re
from unittest import mock

from comparisons.cli.flags import parser


def _help(*words: str) -> str:
    """So wide that no entry is wrapped."""
    with (
        mock.patch.dict(os.environ, COLUMNS="1000", NO_COLOR="1"),
        contextlib.redirect_stdout(io.StringIO()) as text,
        contextlib.suppress(SystemExit),
    ):
        parser().parse_args([*words, "--help"])
    return text.getvalue()


def _section(command: str) -> str:
    usage, summary, example, *groups = _help(command).split("\n\n")
    lines = [f"## {command}", f"`{usage.removeprefix('usage: ')}`", summary, f"```sh\n{example.strip()}\n```"]
    for group in groups:
        title, _, entries = group.partition(":\n")
        if title != "help":
            lines.append(f"### {title.capitalize()}")
            for flag, meaning in re.findall(r"^  (\S.*?)\s{2,}(\S.*)", entries, re.MULTILINE):
                lines.append(f"`{flag}`\n: " + re.sub(r"(?<![`\w-])(--[a-z-]+)", r"`\1`", meaning))
    return "\n\n".join(lines)


def commands() -> str:
    return "\n\n".join(map(_section, re.findall(r"^    ([a-z]+) ", _help(), re.MULTILINE)))
