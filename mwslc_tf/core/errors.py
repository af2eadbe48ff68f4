"""The error that bad input raises."""

from collections.abc import Collection


class InputError(ValueError):
    """Something the caller can mend. The message is one line that names the cause and the cure."""


class ExportError(RuntimeError):
    """A converted model does not match Keras."""


def check_choice(what: str, name: str, choices: Collection[str]) -> None:
    """Refuse a name that is not among the choices."""
    if name not in choices:
        raise InputError(f"there is no {what} {name!r}; choose {' or '.join(choices)}")
