"""The books of a piece once it has ended, as NumPy arrays, and joining those of several pieces."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Accounts(NamedTuple):
    x: Array  # [runs, slots, n]: the archive
    f: Array  # [runs, slots]
    f2: Array
    violation: Array
    status: Array  # [runs]
    counts: Array  # [runs, 3]: cycles, nfev and njev
    history: Array  # [runs, records, 3]: f, violation, and nfev + n * njev

    def by_instance(self, instances: int) -> "Accounts":
        """With the run axis split into [instances, runs]."""
        return Accounts(*[part.reshape(instances, -1, *part.shape[1:]) for part in self])


Part = tuple[Accounts, Array]  # with the cycles [records] of their history


def join(parts: list[Part]) -> Part:
    """Parts that ended early repeat their last record."""
    if len(parts) == 1:
        return parts[0]
    cycles = max((own for _, own in parts), key=lambda recorded: int(recorded[-1]))
    padded = [
        part._replace(history=part.history[:, np.minimum(np.searchsorted(own, cycles), len(own) - 1)])
        for part, own in parts
    ]
    return Accounts(*map(np.concatenate, zip(*padded, strict=True))), cycles
