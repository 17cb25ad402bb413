"""The `bayessir` command. Each command has a module, which is imported only when it runs."""

from comparisons.cli.main import main as main
