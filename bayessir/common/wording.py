"""Names an option as its user would write it: a flag on the command line, and an argument in Python."""

import contextlib
import contextvars
from collections.abc import Iterator

_ON_COMMAND_LINE = contextvars.ContextVar("on_command_line", default=False)
_RENAMED = {"first": "from", "last": "to", "sum_rows": "sum", "mean_rows": "mean"}


class FitWarning(UserWarning):
    """The warning for a fit, a profile or a forecast that failed its own checks, or that doubts its data."""


@contextlib.contextmanager
def on_command_line() -> Iterator[None]:
    """Within this context, messages name options as flags and not as Python arguments."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def either(flag: str, argument: str) -> str:
    """Choose the wording of some advice: `flag` on the command line, and `argument` in Python."""
    return flag if _ON_COMMAND_LINE.get() else argument


def option(name: str, value: str | bool | None = None) -> str:
    """An option as the user would write it, from the name of its Python argument.

    For example, option("date_order", "dmy") gives --date-order dmy on the command line, and date_order="dmy"
    in Python.
    """
    flag = _RENAMED.get(name, name).replace("_", "-")
    if value is None:
        return either(f"--{flag}", f"`{name}`")
    if isinstance(value, bool):
        return either(f"--{flag}" if value else f"--no-{flag}", f"{name}={value}")
    return either(f"--{flag} {value}", f'{name}="{value}"')
