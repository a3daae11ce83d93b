"""Following the tensors in the user's functions to their dtype and device."""

import warnings
from collections.abc import Callable

import torch

from .networks import Networks
from .probe import Probed

Place = tuple[torch.dtype, torch.device]


def place_and_probe(
    probe: Callable[[torch.dtype, torch.device], Probed],
    networks: Networks,
    dtype: torch.dtype,
    device: torch.device,
    any_dtype: bool,
    any_device: bool,
) -> Probed:
    """Probe the functions, and move the solve where the user named no dtype or device."""
    place, probed, failure, notes = (dtype, device), None, None, []
    with networks.watch():
        for _ in range(3):
            try:
                probed, failure = probe(*place), None
            except RuntimeError as error:
                failure = error
            wanted = _wanted(place, networks, str(failure).lower())
            wanted = (wanted[0] if any_dtype else dtype, wanted[1] if any_device else device)
            if wanted == place:
                break
            place = wanted
    if probed is None:  # a place that worked is kept, should the functions fail in a later one
        assert failure is not None
        raise failure
    if networks.weight is None and place != (dtype, device):
        notes.append(
            f"torchmica solves in {place[0]} on {place[1]}, because the functions hold such tensors; "
            f"convert those to {dtype} on {device}, or pass dtype= and device= to say that you mean it"
        )
    if networks.mode_matters:
        notes.append(
            "a network with BatchNorm or Dropout is in training mode; torchmica uses evaluation mode "
            "during the solve and then restores it. Call .eval() to say that you mean this."
        )
    for note in filter(None, [*notes, probed.warning]):
        warnings.warn(note, UserWarning, stacklevel=3)
    return probed


def _wanted(place: Place, networks: Networks, failure: str) -> Place:
    """A network's weights say where they are; other tensors show only through torch's complaint."""
    if (weight := networks.weight) is not None:
        return torch.float64 if weight.dtype == torch.float64 else torch.float32, weight.device
    if "float" in failure and "double" in failure:
        return torch.float32, place[1]
    return (place[0], torch.device("cpu")) if "device" in failure and "cpu" in failure else place
