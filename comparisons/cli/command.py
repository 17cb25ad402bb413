"""A command's parser, whose help leads with an example and the few flags that most people need."""

import argparse
import functools
from collections.abc import Callable
from typing import Any


class Command:
    """`usual` names the flags that go first, whichever group they are declared in."""

    def __init__(self, commands: Any, usage: str, summary: str, example: str, usual: str = "") -> None:
        self.parser: argparse.ArgumentParser = commands.add_parser(
            usage.split()[0],
            help=summary,
            usage=f"bayessir {usage}",
            description=f"{summary[0].upper()}{summary[1:]}. For example:\n\n  bayessir {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            add_help=False,
            allow_abbrev=False,
        )
        self._usual = usual.split()
        self._groups = {"most used": self.parser.add_argument_group("most used")}

    def add(self, title: str, *names: str, **declaration: Any) -> None:
        """Declare an argument as argparse's `add_argument` does, under the heading `title`."""
        if names[0] in self._usual or not names[0].startswith("-"):
            title = "most used"
        if title not in self._groups:
            self._groups[title] = self.parser.add_argument_group(title)
        self._groups[title].add_argument(*names, **declaration)

    def group(self, title: str) -> Callable[..., None]:
        """`add`, for one heading."""
        return functools.partial(self.add, title)
