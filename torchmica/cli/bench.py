"""`torchmica bench`."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from .common import PICTURES, Dtype, check_output

MANY = Parameter(consume_multiple=True, negative=())


def bench(
    *,
    runs: Annotated[tuple[int, ...], MANY] = (1, 16, 256, 4096),
    countries: Annotated[tuple[int, ...], MANY] = (100,),
    variables: Annotated[tuple[int, ...], MANY] = (10,),
    dtype: Annotated[tuple[Dtype, ...], MANY] = ("float64", "float32"),
    mode: Annotated[tuple[Literal["eager", "compiled"], ...], MANY] = ("eager", "compiled"),
    cycles: int = 10,
    device: str = "auto",
    threads: int = 1,
    out: Path | None = None,
    plot: Path | None = None,
) -> None:
    """Measure throughput on this machine, for every combination of the lists given.

    Args:
        runs: Sizes of the batch.
        countries: Sizes of a population.
        variables: Sizes of the hanging chain that is solved; even numbers.
        dtype: float64, float32 or both.
        mode: eager, compiled or both. Eager is the tensor engine. Compiled is the core, but torch.compile on MPS.
        cycles: Cycles of mica in each timing.
        device: auto, cpu, cuda, cuda:N or mps. The CPU is timed too.
        threads: CPU threads.
        out: A .json file for the figures.
        plot: A .png, .svg or .pdf file for the picture.
    """
    check_output(out, (".json",))
    check_output(plot, PICTURES)
    from ..base.system.storage import replace_file
    from ..report.export import to_json
    from ..studies.throughput import machine, survey, throughput_table

    report = {"version": 1, "machine": machine(device, threads)}
    rows = []
    for row in survey(runs, countries, variables, dtype, mode, cycles, device, threads):
        rows.append(row)
        if out is not None:
            replace_file(out, to_json(report | {"rows": rows}).encode())
    if plot is not None:
        from ..plot import throughput

        throughput(rows).savefig(plot)
    throughput_table(rows, machine(device, threads)).show()
