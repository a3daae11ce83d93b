"""Warnings that point at the user's own line."""

import sys
import traceback
import warnings


def warn(message: str, category: type[Warning]) -> None:
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    is_ours = (
        str(frame.f_globals.get("__name__")).partition(".")[0] in ("torchmica", "contextlib") for frame in frames
    )
    warnings.warn(message, category, stacklevel=next((depth for depth, ours in enumerate(is_ours, 1) if not ours), 1))
