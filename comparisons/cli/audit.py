"""`bayessir audit`."""

from argparse import Namespace
from pathlib import Path

from comparisons.cli.compare import run_study
from comparisons.design.audit import audit_study
from comparisons.running import folders


def run(arguments: Namespace) -> None:
    out = arguments.out or folders.Numbered(Path(arguments.folder) / "audit")
    run_study(audit_study(arguments.folder), arguments, out)
