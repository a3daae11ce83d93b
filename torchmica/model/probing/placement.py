"""Following the tensors in the user's functions to their dtype and device."""

from collections.abc import Callable
from typing import NamedTuple

import torch

from ..calling.errors import complains_of_cpu, complains_of_float32
from ..calling.networks import Networks
from .probe import Probed

MOST_TRIES = 3  # the dtype and the device may each be wrong, and torch complains of one at a time


class RequestedPlace(NamedTuple):
    """The dtype and the device for a solve, and whether the user has left each of them open."""

    dtype: torch.dtype
    device: torch.device
    any_dtype: bool
    any_device: bool


def place_and_probe(
    probe: Callable[[torch.dtype, torch.device], Probed], networks: Networks, requested: RequestedPlace
) -> Probed:
    """Probe the functions, and move the solve where the user named no dtype or device."""
    dtype, device = requested.dtype, requested.device
    place, probed, failure, notes = requested, None, None, []
    for _ in range(MOST_TRIES):
        try:
            probed, failure = probe(place.dtype, place.device), None
        except (RuntimeError, ValueError) as error:
            failure = error
        shown = _place_of_tensors(place, networks, failure)
        wanted = shown if requested.any_dtype else shown._replace(dtype=dtype)
        wanted = wanted if requested.any_device else wanted._replace(device=device)
        if wanted == place:
            break
        place = wanted
    if probed is None:  # a place that worked is kept, should the functions fail in a later one
        assert failure is not None
        raise failure
    if networks.weight is None and place != requested:
        notes.append(
            f"torchmica solves in {place.dtype} on {place.device}, because the functions hold such tensors; "
            f"convert those to {dtype} on {device}, or pass dtype= and device= to say that you mean it"
        )
    if networks.mode_matters:
        notes.append(
            "a network with BatchNorm or Dropout is in training mode; torchmica uses evaluation mode "
            "during the solve and then restores it. "
            "Call .eval() to say that you mean this, or .train() inside the function if you do not."
        )
    return probed._replace(notes=(*notes, *probed.notes))


def _place_of_tensors(place: RequestedPlace, networks: Networks, failure: Exception | None) -> RequestedPlace:
    """A network's weights say where they are; other tensors show only through torch's complaint."""
    if (weight := networks.weight) is not None:
        dtype = torch.float64 if weight.dtype == torch.float64 else torch.float32
        return place._replace(dtype=dtype, device=weight.device)
    if complains_of_float32(failure):
        return place._replace(dtype=torch.float32)
    return place._replace(device=torch.device("cpu")) if complains_of_cpu(failure) else place
