"""Networks that the user's functions call: follow their dtype and device, and leave them as found."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

_RANDOM = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout, nn.FeatureAlphaDropout, nn.RReLU)


class Networks:
    """Puts each network in evaluation mode when it is first called, until `restore`."""

    def __init__(self) -> None:
        self.training: list[nn.Module] = []
        self.weight: torch.Tensor | None = None  # the first floating weight seen

    @contextlib.contextmanager
    def watch(self) -> Iterator[None]:
        """A hook on all modules also finds those that are called from inside a function."""
        with nn.modules.module.register_module_forward_pre_hook(self._meet):
            yield

    def _meet(self, network: nn.Module, _: Any) -> None:
        if self.weight is None:
            self.weight = next((w for w in network.parameters() if w.is_floating_point()), None)
        for layer in network.modules():
            if layer.training:
                self.training.append(layer)
                layer.training = False

    @property
    def mode_matters(self) -> bool:
        return any(isinstance(layer, _RANDOM) or hasattr(layer, "running_mean") for layer in self.training)

    def restore(self) -> None:
        for layer in self.training:
            layer.training = True


@contextlib.contextmanager
def evaluation_mode() -> Iterator[None]:
    """For calls outside a solve."""
    networks = Networks()
    try:
        with networks.watch():
            yield
    finally:
        networks.restore()
