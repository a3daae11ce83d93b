"""Networks that the user's functions call: follow their dtype and device, and leave them as found."""

import collections
import contextlib
import threading
from collections.abc import Iterator
from types import FrameType

import torch
from torch import nn

from ...tape.effects import profiling

_RANDOM = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout, nn.FeatureAlphaDropout, nn.RReLU)
_CALL = nn.Module.__call__.__code__

# Solves on several threads may share a layer. The last of them to end puts it back in training mode.
_borrowers: collections.Counter[int] = collections.Counter()
_lock = threading.Lock()


class Networks:
    """Puts each network in evaluation mode when it is first called, until `close`."""

    def __init__(self) -> None:
        self.training: dict[int, nn.Module] = {}  # the layers that were in training mode, by their ids
        self.weight: torch.Tensor | None = None  # the first floating weight seen

    def notice(self, frame: FrameType, sets_mode: bool = True) -> None:
        """Take note if the `frame` is a network's call. A profile hook shows the frames of this thread alone."""
        if frame.f_code is not _CALL:
            return
        network: nn.Module = frame.f_locals["self"]
        if self.weight is None:
            self.weight = next((w for w in network.parameters() if w.is_floating_point()), None)
        with _lock:
            for layer in network.modules() if sets_mode else ():
                if (layer.training or _borrowers[id(layer)]) and id(layer) not in self.training:
                    self.training[id(layer)], layer.training = layer, False
                    _borrowers[id(layer)] += 1

    @property
    def mode_matters(self) -> bool:
        return any(isinstance(layer, _RANDOM) or hasattr(layer, "running_mean") for layer in self.training.values())

    def close(self) -> None:
        with _lock:
            while self.training:
                key, layer = self.training.popitem()
                _borrowers[key] -= 1
                if not _borrowers[key]:
                    del _borrowers[key]
                    layer.training = True


@contextlib.contextmanager
def evaluation_mode() -> Iterator[None]:
    """Put networks in evaluation mode as they are called, outside a solve."""
    with contextlib.ExitStack() as stack:
        networks = stack.enter_context(contextlib.closing(Networks()))
        stack.enter_context(profiling(lambda frame, event, _: networks.notice(frame) if event == "call" else None))
        yield
