"""A first call in a new process: with defaults, on one thread, and with no compiler on the PATH."""

import json
import os
import subprocess
import sys
import tempfile
import textwrap
from typing import Any

SCRIPT = """
import json, time
import torch, torchmica
{before}
start = time.perf_counter()
{call}
seconds = time.perf_counter() - start
print(json.dumps([seconds, {report}]))
"""


def first_call(call: str, before: str = "", report: str = "None", python: str = sys.executable) -> tuple[float, Any]:
    """The seconds that `call` takes, from after the imports and `before`, and the value of `report` after it."""
    script = SCRIPT.format(before=textwrap.dedent(before), call=textwrap.dedent(call), report=report)
    with tempfile.TemporaryDirectory() as empty:
        variables = {name: value for name, value in os.environ.items() if name not in ("CC", "CXX")}
        variables |= {"OMP_NUM_THREADS": "1", "PATH": empty, "HOME": empty, "XDG_CACHE_HOME": empty, "TMPDIR": empty}
        output = subprocess.check_output([python, "-c", script], env=variables, cwd=empty, text=True)
    seconds, value = json.loads(output.splitlines()[-1])
    return seconds, value
