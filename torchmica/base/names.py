"""Sets of names, and parts of messages."""

import difflib
from collections.abc import Iterable

LONGEST_QUOTE = 120  # characters of another error that a message repeats


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no `kind`, with the nearest names or else all of them."""
    names = list(known)
    close = difflib.get_close_matches(str(name).lower(), names, n=3)
    advice = f"did you mean {' or '.join(map(repr, close))}?" if close else f"choose from {', '.join(names)}"
    return f"unknown {kind} {name!r}; {advice}"


def first_line(error: object, longest: int = LONGEST_QUOTE) -> str:
    return str(error).strip().partition("\n")[0][:longest]


def words(text: str) -> frozenset[str]:
    """A long set of names, written without quotes."""
    return frozenset(text.split())
