"""From C++ to a loaded library, through a cache on disk."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path

from .program import UnsupportedError

# No flag may change a result: the methods rely on NaN and infinity, and on sums in the written order.
FLAGS = "-std=c++17 -O1 -march=native -fopenmp-simd -fno-math-errno -fno-trapping-math -fno-strict-aliasing"
FLAGS += " -ffp-contract=off -fno-lax-vector-conversions -fPIC -w"
KEPT = 1000  # libraries in the cache, of about 100 kB each


def cache_folder() -> Path:
    chosen = os.environ.get("TORCHMICA_CACHE")
    return Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "torchmica"))


def build(text: str) -> ctypes.CDLL:
    command = tuple(shlex.split(os.environ.get("CXX") or "c++") + FLAGS.split() + _tuning())
    text = Path(__file__).with_name("lanes.h").read_text() + text
    name = hashlib.sha256("\n".join([*command, _target(command), text]).encode()).hexdigest()[:32]
    library = cache_folder() / f"{name}.so"
    with contextlib.suppress(OSError):
        return ctypes.CDLL(str(library.absolute()))
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, library.name)
        _call([*command, "-shared", "-x", "c++", "-", "-o", str(built), "-lm"], text)
        with contextlib.suppress(OSError):  # the cache only saves time
            _keep(built, library)
            built = library.absolute()
        try:
            return ctypes.CDLL(str(built))
        except OSError as error:
            raise UnsupportedError(f"its library did not load: {error}") from error


def _tuning() -> list[str]:
    if platform.machine() != "x86_64":
        return []
    library, version = platform.libc_ver()
    vector_math = library == "glibc" and [int(part) for part in version.split(".")[:2]] >= [2, 35]
    return ["-mprefer-vector-width=512", *["-DLIBMVEC"] * vector_math]


@functools.cache
def _target(command: tuple[str, ...]) -> str:
    """The compiler's version and the processor's features, since machines may share a cache."""
    return _call([*command, "-dM", "-E", "-x", "c++", "-"], "")


def _call(command: list[str], text: str) -> str:
    try:
        # In a session of its own it outlives Ctrl-C, which ends a solve at the next cycle.
        done = subprocess.run(command, input=text, capture_output=True, text=True, start_new_session=True, check=False)
    except OSError as error:
        raise UnsupportedError(f"there is no C++ compiler named {command[0]}") from error
    if done.returncode:
        raise UnsupportedError(f"{command[0]} failed: {done.stderr.strip()[:2000]}")
    return done.stdout


def _keep(built: Path, library: Path) -> None:
    """Renaming is atomic, so processes that build the same library at once never see half of one."""
    library.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=library.parent, delete=False) as copy:
        copy.write(built.read_bytes())
    os.replace(copy.name, library)
    for old in sorted(library.parent.glob("[0-9a-f]" * 32 + ".so"), key=os.path.getmtime)[:-KEPT]:
        old.unlink()
