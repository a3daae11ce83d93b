"""Output that cannot end a command: neither a reader that has gone, nor a letter that the terminal lacks."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO

READER_GONE = (errno.EPIPE, errno.EINVAL)  # the second is Windows's


class Forgiving:
    """A stream that escapes what it cannot encode, and goes on in silence once nobody reads it."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        encoding = self.stream.encoding or "utf-8"
        with self._if_it_is_read():
            self.stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with self._if_it_is_read():
            self.stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    @contextlib.contextmanager
    def _if_it_is_read(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            with open(os.devnull, "w") as nowhere:  # or Python would fail again on what is left, as it exits
                os.dup2(nowhere.fileno(), self.stream.fileno())
            if error.errno not in READER_GONE:
                raise


@contextlib.contextmanager
def forgiving_streams() -> Iterator[None]:
    """Make both streams `Forgiving`. One is None if it was closed before Python started."""
    with open(os.devnull, "w") as nowhere:
        out, err = (Forgiving(stream or nowhere) for stream in (sys.stdout, sys.stderr))
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            yield
