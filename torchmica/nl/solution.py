"""The .sol file by which a solver answers."""

from collections.abc import Sequence

from .header import MOST_OPTIONS, Header

LEAST_OPTIONS = 3  # with fewer, AMPL's library rejects the file; with no list at all, Pyomo and JuMP do


def solution_text(
    header: Header, message: str, duals: Sequence[float], x: Sequence[float], code: int, objective: int
) -> str:
    """`duals` and `x` may be empty. `code` is AMPL's solve_result_num."""
    tolerance = [header.tolerance] if header.tolerance else []  # it counts as two options
    options = (header.options + ["0"] * (LEAST_OPTIONS - len(header.options)))[: MOST_OPTIONS - 2 * len(tolerance)]
    lines = [" ".join(message.split()), "", "Options", len(options) + 2 * len(tolerance), *options]
    lines += [header.constraints, len(duals), header.variables, len(x), *tolerance]
    return "".join(f"{line}\n" for line in [*lines, *duals, *x, f"objno {objective} {code}"])
