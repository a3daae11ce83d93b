"""The warning for a slow path, with the change that would really make it fast."""

from ...tape.nodes import NotRecordableError
from ..model import Model

FOR_TENSORS = "use only torch operations: torch.where for `if`, torch.stack for torch.tensor"
FOR_ARRAYS = "compute with whole NumPy functions alone: np.where for `if`"
FOR_EFFECTS = "take that out if the rest is a formula; if it is a simulator, workers= runs several calls at once"


def slow_path_warning(model: Model, flaw: str, effect: str, no_tape: NotRecordableError | None, no_batch: str) -> str:
    """`flaw` is what is wrong with autograd's slopes, and `effect` what the functions do beside computing."""
    if model.workers.go_by_point:  # the user has asked for this path
        return ""
    if flaw or model.takes_tensors:  # torch's code is fast without a tape, if `vmap` can take it
        cause, advice = flaw or no_batch, FOR_TENSORS if model.takes_tensors else FOR_ARRAYS
    elif no_tape:
        cause, advice = f"it cannot record {no_tape}", FOR_EFFECTS if effect else no_tape.advice or FOR_ARRAYS
    else:
        cause = "only the core records NumPy's code, and this solve does not use it"
        advice = "leave method and compile at their defaults, or write the functions with torch"
    return (
        f"torchmica uses finite differences, a slower path, because {cause}. To make it fast, {advice}. "
        "Pass gradient='finite' to keep this path without the warning."
    )
