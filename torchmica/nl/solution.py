"""The .sol file by which a solver answers."""

from collections.abc import Sequence

from .header import Header


def solution_text(header: Header, message: str, duals: Sequence[float], x: Sequence[float], code: int) -> str:
    """`duals` and `x` may be empty. `code` is AMPL's solve_result_num."""
    lines = [
        " ".join(message.split()),
        "",
        "Options",
        len(header.options) + 2 * bool(header.tolerance),
        *header.options,
    ]
    lines += [header.constraints, len(duals), header.variables, len(x), *[header.tolerance] * bool(header.tolerance)]
    return "".join(f"{line}\n" for line in [*lines, *duals, *x, f"objno 0 {code}"])
