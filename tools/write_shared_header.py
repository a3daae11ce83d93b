"""Writes the header through which the C++ gets the constants, codes and layouts that are defined in Python.

The header is checked in, so that a build needs no torch. Run `make header` after changing anything that it holds.
"""

import ast
import enum
import importlib
import inspect
import textwrap
from pathlib import Path
from types import ModuleType

from torchmica.base.status import Status
from torchmica.core.callbacks import Wanted
from torchmica.core.library import STAGES, Dtype, Failure
from torchmica.core.state import LAYOUT
from torchmica.tape.nodes import Op

HEADER = Path(__file__).parents[1] / "torchmica" / "core" / "kernels" / "shared.h"

EVERY_NUMBER = ""
# The modules whose constants the C++ reads, with the names that it takes from each.
CONSTANTS = {
    "base.rng": "STRIDE",
    "model.task": "OPEN_REACH FAR_BOUND VERY_WIDE",
    "operators.archive": EVERY_NUMBER,
    "operators.assimilation": EVERY_NUMBER,
    "operators.local_search": EVERY_NUMBER,
    "search.exploration": EVERY_NUMBER,
    "search.horizon": EVERY_NUMBER,
    "search.integers": EVERY_NUMBER,
    "search.launch": EVERY_NUMBER,
    "search.review": EVERY_NUMBER,
    "search.starts": EVERY_NUMBER,
    "search.stopping": EVERY_NUMBER,
    "search.solvers.bfgs": EVERY_NUMBER,
    "search.solvers.line_search": EVERY_NUMBER,
    "search.solvers.linearisation": EVERY_NUMBER,
    "search.solvers.qp": "BOUND_PENALTY",
    "search.solvers.rounding": EVERY_NUMBER,
    "search.solvers.searches": EVERY_NUMBER,
    "search.solvers.sqp": EVERY_NUMBER,
    "search.solvers.subproblem": EVERY_NUMBER,
    "search.solvers.trust_region": EVERY_NUMBER,
    "core.library": "MESSAGE_BYTES",
    "operators.counting": "SAMPLE",
    "methods.imperial": "DEAL CONTEST",
    "methods.mica": "LADDER",
    "methods.default.population": "RATES SIGMA",
    "methods.default.schedule": "BRANCH_EVERY",
    "driver.engines.core": "PAUSED",
    "driver.runs.unbounded": "ABYSS_POWER",
    "optimality.implicit": "LEAST_FORCE MOST_SLOPE LEAST_INDEPENDENCE LEAST_CURVATURE",
    "optimality.kkt": "WIDE_BOX SHARE_OF_BOX NEAR_ROUNDINGS MOST_SWEEPS BLOCK_SWEEPS REFINEMENTS",
}
ENUMS = (Wanted, Failure, Dtype)
WIDE_ENUM = "// NOLINTNEXTLINE(performance-enum-size): the plan is an array of int64"
TYPES = {int: "Index", float: "double", bool: "bool"}
OWN_TYPES = {"STRIDE": "std::uint32_t"}  # the hash relies on its wrapping around
# How the C++ counts the numbers along a field's own axes.
NUMBERS = {"": "1", "n": "task.n", "sides": "side_count(task)", "dense dense": "task.hessian_size()"}

FRAME = """\
// Written by tools/write_shared_header.py. Do not edit it: change the Python source, and run `make header`.
// Each value is explained where Python defines it.
#pragma once

#include "lanes.h"

// clang-format off
namespace torchmica {{

{}

}}  // namespace torchmica
// clang-format on
"""


def wrapped(start: str, items: list[str], end: str, separator: str = ", ") -> str:
    """A list in lines that break only between its items."""
    text = start + separator.join(item.replace(" ", "\0") for item in items) + end
    return textwrap.fill(text, 118, subsequent_indent="    ", break_on_hyphens=False).replace("\0", " ")


def macro(name: str, items: list[str], separator: str) -> str:
    return wrapped(f"#define {name} ", items, "", separator).replace("\n", " \\\n")


def own_numbers(module: ModuleType) -> list[str]:
    """The names of the numbers that a module defines, without those that it imports."""
    statements = [node for node in ast.parse(inspect.getsource(module)).body if isinstance(node, ast.Assign)]
    names = [node.id for each in statements for node in ast.walk(each.targets[0]) if isinstance(node, ast.Name)]
    return [name for name in names if type(getattr(module, name)) in TYPES]


def constants(path: str, names: str) -> str:
    module = importlib.import_module(f"torchmica.{path}")
    by_type: dict[str, list[str]] = {}
    for name in names.split() or own_numbers(module):
        value = getattr(module, name)
        by_type.setdefault(OWN_TYPES.get(name, TYPES[type(value)]), []).append(f"{name} = {value!r}")
    lines = [wrapped(f"constexpr {kind} ", items, ";") for kind, items in by_type.items()]
    return "\n".join([f"// {path.replace('.', '/')}.py", *lines])


def codes(kind: type[enum.IntEnum]) -> list[str]:
    return [f"{member.name} = {member.value}" for member in kind]


def enumerations() -> str:
    """Statuses are plain numbers, because the core keeps them in an array and encodes a pause by arithmetic."""
    statuses = wrapped("constexpr Index ", codes(Status), ";")
    others = [wrapped(f"enum class {kind.__name__} : std::uint8_t {{ ", codes(kind), " };") for kind in ENUMS]
    names = [name.upper().replace(".", "_") for name in STAGES]
    stages = wrapped("enum class Stage : Index { ", [*names, "COUNT"], " };")
    return "\n".join(["// base/status.py, core/callbacks.py and core/library.py", statuses, *others, WIDE_ENUM, stages])


def operations() -> str:
    """The names are a macro, because kernels/tape.h adds the instructions that only programs have."""
    names = macro("TORCHMICA_OPERATIONS", [op.name for op in Op], separator=", ")
    bends = [", ".join(str(pair in op.curvature).lower() for pair in ("aa", "ab", "bb")) for op in Op]
    rows = [f'{{{op.operands}, "{op.trends:0<3}", {{{bends[op]}}}}}' for op in Op]
    record = "struct Operation { int operands; char trends[4]; bool bends[3]; };"
    return "\n".join(["// tape/nodes.py", names, record, wrapped("constexpr Operation OPERATIONS[] = {", rows, "};")])


def layout() -> str:
    """For each record a macro, which applies FIELD(type, name, numbers) to each of its fields."""
    lines = ["// core/state.py"]
    for record, fields in LAYOUT.items():
        items = [f"FIELD({TYPES[kind]}, {name}, {NUMBERS[axes]})" for name, (kind, axes) in fields.items()]
        lines.append(macro(f"TORCHMICA_{record.upper()}(FIELD)", items, separator=" "))
    return "\n".join(lines)


def header() -> str:
    parts = [constants(path, names) for path, names in CONSTANTS.items()]
    return FRAME.format("\n\n".join([*parts, enumerations(), operations(), layout()]))


if __name__ == "__main__":
    HEADER.write_text(header())
