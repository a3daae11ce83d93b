"""Comparing a fast path with plain calls, at the points that a solve has come to."""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array
from ..model.probing.fast_paths import replayed, rows_of
from ..model.probing.probe import Probed
from ..model.tasks import with_model

SEARCH_ENDS = 2  # beside the answer, so many points at which other searches ended are compared


class Audit:
    def __init__(self, probed: Probed) -> None:
        self.task, self.agreement, self.has_spare_calls = probed.task, probed.agreement, probed.has_spare_calls
        self.plain_task = with_model(probed.task, calls=probed.plain)
        self.kept_region = probed.plain[0].kept_region if probed.plain else None
        self.difference = ""  # the first that was found
        self.nfev = np.zeros(len(probed.task.low), np.int64)  # of each instance

    @staticmethod
    def cost(probed: Probed) -> int:
        """The most evaluations that the audit costs a run, beside the plain call at the answer."""
        if not (probed.agreement and probed.has_spare_calls):
            return 0
        return (SEARCH_ENDS + 2) * (1 if probed.task.model.tape else 2)

    def at_answers(self, x: Array, instances: Array, plain: Array, claimed: Array) -> None:
        """Compare at `x` [k, n], where the `plain` rows are known and the search has `claimed` [k] as f."""
        if self.task.model.tape or self.has_spare_calls:
            self._compare(x, instances, plain, self._fast_rows(x, instances))
        else:
            self._compare(x, instances, plain, np.column_stack([claimed, plain[:, 1:]]))

    def at_points(self, x: Array, instance: int) -> bool:
        """Compare at `x` [k, n], and tell whether any difference has been found so far."""
        if self.agreement and self.has_spare_calls and len(x) and not self.difference:
            instances, params = np.full(len(x), instance), self.task.params
            own = None if params is None else params[instance]
            self.nfev[instance] += len(x)
            outputs = [[call.one(point, own) for call in self.plain_task.model.calls] for point in self._tensor(x)]
            self._compare(x, instances, rows_of(self.task, outputs), self._fast_rows(x, instances))
        return bool(self.difference)

    def _compare(self, x: Array, instances: Array, plain: Array, fast: Array) -> None:
        assert self.agreement is not None
        if self.kept_region:  # outside it, a plain call gives a continuation and not the objective
            inside = [self.kept_region.share(point) == 1 for point in x]
            x, instances, plain, fast = x[inside], instances[inside], plain[inside], fast[inside]
        replay = (lambda at: replayed(self.task, at, instances)) if self.task.model.tape else None
        self.difference = self.difference or self.agreement.difference(x, fast, plain, replay)

    def _fast_rows(self, x: Array, instances: Array) -> Array:
        if self.task.model.tape:
            return replayed(self.task, x, instances)
        np.add.at(self.nfev, instances, 1)
        return self.task.of_runs(instances).values(self._tensor(x[:, None]))[:, 0].cpu().numpy()

    def _tensor(self, x: Array) -> Tensor:
        return torch.from_numpy(x.copy()).to(self.task.low.device)
