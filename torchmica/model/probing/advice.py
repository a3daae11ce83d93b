"""The warning for a slow path, with the change that would really make it fast."""

from ...tape.nodes import TOO_LONG
from ..task import Task
from .recording import KEPT

WITH_TORCH = "write it with torch operations, which need no recording to be vectorised and differentiated"
# For what a tape could not hold, by a phrase in the cause.
ADVICE = {
    TOO_LONG: WITH_TORCH,
    "so long": WITH_TORCH,
    "the function ": WITH_TORCH,
    KEPT: "keep nothing that depends on x; callback= is shown the best point so far",
    "an `except`": "take out the `try`, as NaN already counts as a failed point",
    "all that the functions do": "find why their values differ there, which may be a test of the type of x",
}


def slow_path_warning(flaw: str, effect: str, not_recorded: str, not_vectorised: str, task: Task) -> str:
    """`flaw` is autograd's, and `effect` what the functions do beside computing. Workers are the user's own choice."""
    if task.model.workers.go_by_point:
        return ""
    takes_tensors = task.model.takes_tensors
    advice = (
        "use only torch operations: torch.where for `if`, torch.sin for math.sin, torch.stack for torch.tensor"
        if takes_tensors
        else "compute with whole NumPy functions alone: np.where for `if`, np.sin for math.sin"
    )
    if flaw:
        cause = flaw
    elif not (takes_tensors or not_recorded):
        cause = "only the core records NumPy's code, and this solve does not use it"
        advice = "leave method and compile at their defaults, or write the functions with torch"
    elif takes_tensors:  # torch's code is fast without a tape, if `vmap` can take it
        cause = not_vectorised
    else:
        cause = f"it cannot record {not_recorded}"
        advice = next((text for phrase, text in ADVICE.items() if phrase in not_recorded), advice)
        if effect:
            advice = "take that out if the rest is a formula; if it is a simulator, workers= runs several calls at once"
    return (
        f"torchmica uses finite differences, a slower path, because {cause}. To make it fast, {advice}. "
        "Pass gradient='finite' to keep this path without the warning."
    )
