"""`bayessir audit`."""

from argparse import Namespace
from pathlib import Path

from comparisons.audit import audit_study
from comparisons.commands.compare import run_study


def run(arguments: Namespace) -> None:
    run_study(
        audit_study(arguments.folder),
        arguments,
        arguments.out or Path(arguments.folder) / "audit",
        _numbered=not arguments.out,
    )
