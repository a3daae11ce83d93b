"""The letters and numbers of an .nl file, from text or from bytes."""

import abc
import codecs
import math
import re
import struct
from typing import NoReturn

from ..base.system.storage import BadFileError

HEADER_LINES = 10
BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}  # by the header's "arith"
_COMMENT = re.compile(r"#.*")


class Tokens(abc.ABC):
    def __init__(self, name: str, size: int) -> None:
        self.name, self.size = name, size

    @abc.abstractmethod
    def key(self) -> str:
        """The letter that begins the next item, or "" at the end."""

    @abc.abstractmethod
    def kind(self) -> int:
        """The digit that begins a bound."""

    @abc.abstractmethod
    def integer(self, code: str = "i") -> int: ...

    @abc.abstractmethod
    def real(self) -> float: ...

    @abc.abstractmethod
    def word(self) -> str: ...

    @abc.abstractmethod
    def place(self) -> str: ...

    def fail(self, cause: str) -> NoReturn:
        raise BadFileError(f"{self.name}, {self.place()}: {cause}")

    def below(self, limit: int, what: str) -> int:
        """An index or a count."""
        value = self.integer()
        if not 0 <= value < limit:
            self.fail(f"{what} {value} is out of range")
        return value

    def number(self) -> float:
        value = self.real()
        return self.fail("a number is NaN") if math.isnan(value) else value


class Text(Tokens):
    def __init__(self, name: str, text: str) -> None:
        super().__init__(name, len(text))
        self.lines = enumerate(_COMMENT.sub("", text.replace("\r\n", "\n").replace("\r", "\n")).split("\n"), 1)
        self.line, self.words = 0, list[str]()

    def next_line(self) -> list[str]:
        """The words of the next line that has any, last first. The line before must have been used up."""
        if self.words:
            self.fail(f"{self.words[-1]!r:.40} is one item too many")
        for number, text in self.lines:
            self.line = number
            if words := text.split():
                self.words = words[::-1]
                break
        return self.words

    def key(self) -> str:
        if not self.next_line():
            return ""
        word = self.words.pop()
        if word[1:]:
            self.words.append(word[1:])
        return word[0]

    def kind(self) -> int:
        self.next_line()
        return self.integer()

    def word(self) -> str:
        return (self.words or self.next_line() or self.fail("the file ends too early")).pop()

    def integer(self, code: str = "i") -> int:
        word = self.word()
        is_whole = len(word) < 20 and word.isascii() and word.removeprefix("-").isdigit()
        return int(word) if is_whole else self.fail(f"expected a whole number, but found {word!r:.40}")

    def real(self) -> float:
        word = self.word()
        try:
            return float(word.replace("_", "?"))
        except ValueError:
            self.fail(f"expected a number, but found {word!r:.40}")

    def place(self) -> str:
        return f"line {self.line}"


class Binary(Tokens):
    def __init__(self, name: str, content: bytes, start: int, order: str) -> None:
        super().__init__(name, len(content))
        self.content, self.at, self.order = content, start, order

    def take(self, count: int) -> bytes:
        if not 0 <= count <= self.size - self.at:
            self.fail("the file ends too early")
        self.at += count
        return self.content[self.at - count : self.at]

    def key(self) -> str:
        return self.take(1).decode("latin-1") if self.at < self.size else ""

    def kind(self) -> int:
        return self.take(1)[0] - ord("0")

    def word(self) -> str:
        return self.take(self.integer()).decode("utf-8", "replace")

    def integer(self, code: str = "i") -> int:
        return int(struct.unpack(self.order + code, self.take(struct.calcsize("=" + code)))[0])

    def real(self) -> float:
        return float(struct.unpack(self.order + "d", self.take(8))[0])

    def place(self) -> str:
        return f"byte {self.at}"


def decode(content: bytes) -> str:
    """Only comments and names can hold more than ASCII, so a byte that is not UTF-8 harms nothing."""
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if is_wide else "utf-8-sig", "replace")


def end_of_header(content: bytes) -> int:
    """Where the header of a binary file ends. That header is text."""
    return len(content) - len(content.split(b"\n", HEADER_LINES)[-1])
