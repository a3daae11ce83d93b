"""`torchmica check`."""

from ..report.text import printable
from .common import Exit


def check() -> int:
    """Run each engine on each device against the others, and print what to paste into a bug report."""
    from ..studies.check import check_all
    from ..studies.throughput import machine

    for name, value in machine().items():
        print(f"{name}: {value}")
    failures = 0
    for finding in check_all():
        failures += not finding.passed
        verdict = "ok" if finding.passed else "FAILED"
        print(
            f"{verdict:6} {finding.device:7} {finding.engine:7} {finding.subject}: {printable(finding.detail)}",
            flush=True,
        )
    print(f"{failures} failed; please report that with all of the above." if failures else "All checks passed.")
    return Exit.UNSOLVED if failures else Exit.SOLVED
