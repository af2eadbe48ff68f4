"""Markdown tables."""

from collections.abc import Iterable, Sequence


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table with these cells."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def number(value: float | None, digits: int) -> str:
    """A cell; a dash where the score does not apply."""
    return "-" if value is None else f"{value:.{digits}f}"
