"""What an exception from the user's function says about the way in which it was called.

torch and NumPy raise the same few classes for all of these mistakes, so only the wording tells them apart. To try the
other way after every error would double the cost of a simulator that fails. `tests/test_wording.py` pins each phrase.
"""

import dis

from ...tape.reach import is_users_frame

WRONG_KIND_ERRORS = (TypeError, NotImplementedError, AssertionError)  # what code raises for the wrong kind of x


def complains_of_dtypes(error: BaseException | None) -> bool:
    """Whether torch has met float64 beside another dtype. The solve must then change its dtype, not its kind of x."""
    text = str(error).lower()
    return isinstance(error, RuntimeError | ValueError) and ("double" in text or "torch.float64" in text)


def complains_of_float32(error: BaseException | None) -> bool:
    return complains_of_dtypes(error) and "float" in str(error).lower()


def complains_of_cpu(error: BaseException | None) -> bool:
    """Whether torch has met tensors on the CPU and on another device."""
    return "device" in str(error).lower() and "cpu" in str(error).lower()


def complains_of_autograd(error: BaseException) -> bool:
    """Whether torch wants autograd to be on where it is off, or the other way round."""
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in ("require grad", "requires grad"))


def complains_of_inference_mode(error: BaseException) -> bool:
    """Whether autograd has met constants that were made under `torch.inference_mode`."""
    return "Inference tensors" in str(error)


def wants_arrays(error: BaseException) -> bool:
    """Whether NumPy, or a compiler such as Numba, complains that it was given a tensor."""
    signs = ("invalid combination of arguments", "unexpected keyword argument", "'Tensor'", "__array")
    is_of_types = isinstance(error, (TypeError, AttributeError, DeprecationWarning))
    return "'torch.Tensor'" in str(error) or (is_of_types and any(sign in str(error) for sign in signs))


def wants_tensors(error: BaseException) -> bool:
    """Whether torch code complains that it was given an array."""
    return isinstance(error, (TypeError, AttributeError)) and ("numpy." in str(error) or "Tensor" in str(error))


def wants_batch(error: BaseException) -> bool:
    """Whether the function has used a second axis of a single point."""
    return "too many indices" in str(error) or "Dimension out of range" in str(error)


def is_about_types(error: BaseException) -> bool:
    return isinstance(error, (AttributeError, *WRONG_KIND_ERRORS)) or wants_arrays(error)


def is_deliberate(error: Exception) -> bool:
    """Whether the user's code raised it by itself, and not on being given something that it cannot handle."""
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    if last is None or error.__context__ or isinstance(error, WRONG_KIND_ERRORS) or not is_users_frame(last.tb_frame):
        return False
    # An error from torch's C++ ends in the user's frame too. Only the instruction there tells it from a `raise`.
    raised = last.tb_frame.f_code.co_code[last.tb_lasti] == dis.opmap["RAISE_VARARGS"]
    return raised or isinstance(error, ArithmeticError | OSError)
