"""Users' text stays text."""

import collections
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any


def printable(text: object) -> str:
    """The text with its control characters spelled out, so that none can steer a terminal or break a line."""
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(char)[1:-1] if unicodedata.category(char) in hidden else char for char in str(text))


def cell(value: object) -> object:
    """The value, with an apostrophe before text that a spreadsheet would read as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def distinct_labels(things: Sequence[Mapping[str, Any]]) -> list[str]:
    """A label for each thing, which has a "name" and settings.

    Things of one name are told apart by the settings in which they differ, or else by a number.
    """
    labels = []
    for thing in things:
        namesakes = [other for other in things if other["name"] == thing["name"]]
        differing = [key for key in thing if len({repr(other.get(key)) for other in namesakes}) > 1]
        settings = ", ".join(f"{key}={thing[key]}" for key in differing)
        labels.append(f"{thing['name']}({settings})" if settings else str(thing["name"]))
    counts, taken = collections.Counter(labels), set(labels)
    for place, label in enumerate(labels):
        if counts[label] > 1:
            numbered = (f"{label} #{k}" for k in range(1, len(labels) + 1))
            labels[place] = next(each for each in numbered if each not in taken)
            taken.add(labels[place])
    return labels
