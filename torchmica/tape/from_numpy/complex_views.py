"""`z.real`, `z.imag` and `view`, which in NumPy share their memory with an array of another dtype.

Arrays of nodes cannot share it. So each such view is a copy, and after a write the other side is brought up to date.
"""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..complex_numbers import from_parts, imaginary_part, real_part
from ..nodes import Tape


def _pairs(z: Any) -> Any:
    return np.stack([real_part(z), imaginary_part(z)], -1).reshape(*z.shape[:-1], -1)


def _complex(pairs: Any) -> Any:
    return from_parts(pairs[..., ::2], pairs[..., 1::2])


# For each kind: the view of a source, and the source that goes with a changed view.
KINDS: dict[str, tuple[Callable[[Any], Any], Callable[[Any, Any], Any]]] = {
    "real": (real_part, lambda z, view: from_parts(view, imaginary_part(z))),
    "imag": (imaginary_part, lambda z, view: from_parts(real_part(z), view)),
    "pairs": (_pairs, lambda _, view: _complex(view)),
    "complex": (_complex, lambda _, view: _pairs(view)),
}


class _Link(NamedTuple):
    source: Any
    view: "weakref.ref[Any]"  # most views are dropped at once, and then cost nothing more
    kind: str


def owner_of(nodes: Any) -> Any:
    return nodes if nodes.base is None else nodes.base


def view_of(source: Any, kind: str, tape: Tape) -> Any:
    view = KINDS[kind][0](source)
    if isinstance(view, np.ndarray):
        view = view.copy()  # so that it owns its memory, and its own views keep it alive
        view.flags.writeable = owner_of(source).flags.writeable
        tape.complex_views.append(_Link(source, weakref.ref(view), kind))
    return view


def after_write(nodes: Any, tape: Tape, done: tuple[_Link, ...] = ()) -> None:
    """Pass a change of the `nodes` on to their sources and views, but not back along the links that are `done`."""
    tape.complex_views = [link for link in tape.complex_views if link.view() is not None]
    for link in tape.complex_views:
        (forward, back), view = KINDS[link.kind], link.view()
        if view is None or any(link is other for other in done):
            continue
        if view is owner_of(nodes):
            link.source[...] = back(link.source, view)
            after_write(link.source, tape, (*done, link))
        elif owner_of(link.source) is owner_of(nodes):
            view[...] = forward(link.source)
            after_write(view, tape, (*done, link))
