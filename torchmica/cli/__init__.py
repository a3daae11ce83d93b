"""The command line. Each command imports torch only when it runs, so that --help answers at once."""

import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

import cyclopts

from ..base.version import VERSION
from ..report.text import printable
from .bench import bench
from .browse import problems, show
from .check import check
from .common import Exit, UserCodeError
from .reproduce import reproduce
from .solve import solve
from .streams import forgiving_streams

app = cyclopts.App(
    name="torchmica",
    help="Batched constrained global optimisation.\n\n"
    "As a solver for AMPL, Pyomo or JuMP: torchmica STUB -AMPL [OPTION=VALUE ...]\n\n"
    "Exit codes: 0 solved, 1 no feasible point or unbounded, 2 bad usage, 3 an error in the problem's code\n"
    "(with its traceback), 130 stopped by Ctrl-C, 143 by SIGTERM.",
    version=f"torchmica {VERSION}",
    version_flags=["--version", "-v"],
    result_action="return_value",
)
for command in (solve, reproduce, problems, show, bench, check):
    app.command(command)


def _is_for_ampl(arguments: list[str]) -> bool:
    """Whether we are called as an AMPL solver: with -AMPL, or with flags and a model's name for a command."""
    first = arguments[0] if arguments else ""
    if any(word.startswith("-AMPL") for word in arguments) or first in ("-s", "-e", "-o", "-=", "-?"):
        return True
    return first not in app and (first.lower().endswith(".nl") or Path(f"{first}.nl").is_file())


def _dispatch(arguments: list[str]) -> int:
    if not _is_for_ampl(arguments):
        return int(app(arguments, exit_on_error=False) or Exit.SOLVED)
    from .ampl import answer

    answer(arguments)
    return Exit.SOLVED


def main(arguments: Sequence[str] | None = None) -> int:
    with forgiving_streams(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {printable(message)}", file=sys.stderr)
        try:
            code = _dispatch(list(sys.argv[1:] if arguments is None else arguments))
            sys.stdout.flush()
        except cyclopts.CycloptsError:
            return Exit.USAGE
        except UserCodeError as error:
            sys.stdout.flush()
            traceback.print_exception(error.__cause__)
            return Exit.CRASHED
        except (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError) as error:
            print(f"error: {printable(error)}", file=sys.stderr)
            return Exit.USAGE
        except KeyboardInterrupt:
            return Exit.INTERRUPTED
        return code
