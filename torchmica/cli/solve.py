"""`torchmica solve`."""

import contextlib
import sys
from pathlib import Path
from typing import Literal

from .browse import present
from .common import COMPILE, PICTURES, Compile, Dtype, Exit, Flag, UserCodeError, check_apart, check_output, stopped_by


def solve(
    problem: str,
    /,
    *,
    method: str = "mica-sqp",
    runs: int = 1,
    seed: int | None = None,
    max_cycles: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    device: str = "auto",
    dtype: Dtype | None = None,
    compile: Compile = "auto",
    progress: bool | None = None,
    checkpoint: Path | None = None,
    distributed: Flag = False,
    threads: int | None = None,
    max_memory: float | None = None,
    workers: int | None = None,
    on_error: Literal["raise", "skip"] = "raise",
    json: Flag = False,
    out: Path | None = None,
    plot: Path | None = None,
) -> int:
    """Solve a built-in problem, or your own.

    Args:
        problem: A name such as g07, or FILE.py, FILE.py:NAME or MODEL.nl.
        method: mica-sqp, portfolio, mica, ica, sres, smes, saff or ispaes.
        runs: Independent runs, in one batch.
        seed: Fixes every run.
        max_cycles: A limit for each run.
        max_evals: A limit for each run, on nfev + n * njev.
        max_time: A limit in seconds.
        target: Stop each run at this value.
        device: auto, cpu, cuda, cuda:N or mps.
        dtype: By default float64.
        compile: off takes the tensor engine; auto and on take the core on a CPU, and on does on CUDA.
        progress: Show a bar; by default on a terminal.
        checkpoint: A file to save to and resume from.
        distributed: Share the runs among the ranks of torchrun.
        threads: CPU threads; by default torch's number.
        max_memory: Bytes for one batch.
        workers: Processes for functions that are called point by point, or -1 for all cores.
        on_error: With skip, a point whose call raises counts as not finite.
        json: Print JSON.
        out: Save the result; a .csv or .json file gets one record for each run.
        plot: Draw the convergence and the trade-off, to a .png, .svg or .pdf file.
    """
    check_output(out)
    check_output(plot, PICTURES)
    import torch

    from ..base.status import Status
    from ..driver.ranks import current_ranks
    from ..model.calling.calls import raised_in_a_call
    from ..solve import minimize
    from .problem_file import find_problem

    failure: BaseException | None = None
    # What the user's code prints must not spoil the JSON.
    with contextlib.redirect_stdout(sys.stderr if json else sys.stdout):
        found, files = find_problem(problem)
        check_apart([*files, checkpoint, out, plot])
        try:
            result = minimize(
                found,
                method=method,
                runs=runs,
                seed=seed,
                max_cycles=max_cycles,
                max_evals=max_evals,
                max_time=max_time,
                target=target,
                device=device,
                dtype=dtype,
                compile=COMPILE[compile],
                progress=progress,
                checkpoint=checkpoint,
                distributed=distributed,
                threads=threads,
                max_memory=max_memory,
                workers=workers,
                on_error=on_error,
            )
        except BaseException as error:
            if hasattr(error, "partial_result"):
                result, failure = error.partial_result, error
            elif raised_in_a_call(error) and not isinstance(error, KeyboardInterrupt):
                raise UserCodeError from error
            else:
                raise
    if current_ranks().rank == 0:
        present(result, json, out, plot)
    if failure is not None and not isinstance(failure, KeyboardInterrupt):
        raise UserCodeError from failure
    if result.info["signal"] or (torch.as_tensor(result.status) == Status.INTERRUPTED).any():
        return stopped_by(result.info["signal"])
    return Exit.SOLVED if (result.success if found.params is None else result.success.all()) else Exit.UNSOLVED
