"""The error that bad input raises."""


class InputError(ValueError):
    """Something the caller can mend. The message is one line that names the cause and the cure."""
