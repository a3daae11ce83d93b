"""Users' text stays text."""

import unicodedata


def printable(text: object) -> str:
    """The text with its control characters spelled out, so that none can steer a terminal."""
    hidden = ("Cc", "Cf", "Cs")
    return "".join(ascii(char)[1:-1] if unicodedata.category(char) in hidden else char for char in str(text))


def cell(value: object) -> object:
    """The value, with an apostrophe before text that a spreadsheet would read as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
