"""The SQP searches of one run: where they start, and when they end."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...core.library import Core
from ...core.lone_searches import LoneSearches, Report
from ...search.starts import MOST_REDRAWN
from .edges import Edge, EdgeSearches
from .optima import Optima, Optimum
from .paid_points import Graded, PaidPoints
from .sampler import Sampler

AGE, AGE_PER_VARIABLE, LEADER_LONGEVITY = 30, 3, 4  # iterations after which a search is given up
STALLS, LEADER_STALLS = 2, 3
# As shares of the difference that counts as one level: the gain that a search may leave, and the leader.
SETTLED, POLISHED = 0.1, 1e-7
BEATEN, FIRST_JUDGED = 1e-3, 2  # past that age, a search ends if it predicts under this share of its lag
DOUBT = 2.0  # times its predicted decrease may be left to a search
HOP_SHARE = 0.3  # of the starts redraw a part of the best point, once there are several optima
CANDIDATES = 3  # of which an independent start is the farthest from all earlier ones
DEFINED_CANDIDATES = 32  # of which it is the first with values, once a search has met a point with none
DIVES = 4  # in a row that gain nothing, after which a search with integers ends
RECENT_STARTS = 100  # that count as earlier ones
WHOLE_LINE = 16  # an integer with at most so many values gets all of them tried


class Start(NamedTuple):
    x: Array
    reach: Array
    is_independent: bool = False


class Role(NamedTuple):
    is_independent: bool
    best: Graded | None = None  # with integers, the best at which it has settled
    dives: int = 0
    is_held_up: bool = False  # it has met points with no values, and could not yet follow their edge
    edge: Edge | None = None  # once it has met the edge of the functions' domain, it goes on along that


class Searches:
    STATE = ("roles", "waiting", "started", "ended", "rough", "polished", "has_met_undefined")

    def __init__(self, paid: PaidPoints, sampler: Sampler, core: Core, workers: int, count: int) -> None:
        self.paid, self.sampler, self.random, self.optima = paid, sampler, sampler.random, Optima(paid)
        self.pool = LoneSearches(
            core,
            paid.task,
            count,
            self._values,
            lambda x: paid.slopes(paid.confine(x)),
            is_parallel=workers > 1,
        )
        self.edges = EdgeSearches(paid, core)
        self.has_met_undefined = False
        self.undefined: list[Array] = []  # the points with no values that the iteration at hand has met
        self.roles: tuple[Role | None, ...] = (None,) * count  # None for a place that is free
        self.waiting: tuple[Start, ...] = ()
        self.started = np.empty((0, paid.task.n))  # the recent independent starts
        self.ended = self.rough = 0  # the searches, and those of them that met steps, noise or kinks
        self.polished = np.inf  # the least f that a search has left nothing to gain at

    def wait_at(self, x: Array, is_independent: bool = False) -> None:
        x = self.paid.confine(x)
        self.waiting += (Start(x, self.sampler.sizes(x), is_independent),)

    @property
    def is_polishing(self) -> bool:
        best = self.paid.best
        return bool(best.violation == 0 and best.f < self.polished - self.paid.same_level(float(best.f)))

    def step(self) -> None:
        """One iteration of each, or else of one that follows an edge."""
        for place, role in enumerate(self.roles):
            if role and role.edge:
                edge, report = self.edges.advance(role.edge)
                self._set_role(place, role._replace(edge=edge))
                return self._review(place, report, self.paid.evaluate(report.x[None]).take(0))
        for place, role in enumerate(self.roles):
            if role is None:
                start, self.waiting = self.waiting[0] if self.waiting else self._next_start(), self.waiting[1:]
                self.pool.start(place, start.x, start.reach, previous=self.sampler.draw(1)[0][0])
                self._set_role(place, Role(start.is_independent))
        self.undefined = []
        for place, report in enumerate(self.pool.advance()):
            point = self.paid.evaluate(report.x[None]).take(0)
            if not self._turns_to_edge(place, point, report):
                self._review(place, report, point)
        return None

    def _values(self, x: Array) -> Array:
        values = self.paid.values(x := self.paid.confine(x))
        self.undefined += list(x[~np.isfinite(values).all(1)])
        return values

    def _turns_to_edge(self, place: int, point: Graded, report: Report) -> bool:
        role = self.roles[place]
        if role is None or not self.undefined or not np.isfinite(point.f) or self.paid.model.integers:
            return False
        self.has_met_undefined = True
        if not self.edges.is_affordable:
            self._set_role(place, role._replace(is_held_up=True))
            return False
        sizes = self.sampler.sizes(point.x)
        edge = self.edges.begin(point.x, np.where(sizes > 0, sizes, 1.0), np.array(self.undefined), report.stalls > 0)
        self._set_role(place, role._replace(edge=edge))
        return edge is not None

    def _set_role(self, place: int, role: Role | None) -> None:
        self.roles = (*self.roles[:place], role, *self.roles[place + 1 :])

    def _next_start(self) -> Start:
        x, reach = self.sampler.draw(CANDIDATES)
        if len(self.optima.found) > 1 and self.random.random() < HOP_SHARE:
            lots = self.random.random(x.shape[1:])
            is_redrawn = (lots < MOST_REDRAWN * self.random.random()) | (lots == lots.min())
            return Start(np.where(is_redrawn, x[0], self.paid.best.x), reach[0])
        # The functions may be defined in only a tiny part of the box.
        if (
            self.has_met_undefined
            and (start := self.edges.defined_start(self.sampler.filling(DEFINED_CANDIDATES))) is not None
        ):
            return Start(start, self.sampler.sizes(start), is_independent=True)
        chosen = 0
        if len(self.started) and self.sampler.is_boxed.all():
            apart = (x[:, None] - self.started) / np.maximum(self.sampler.width, np.finfo(float).tiny)
            chosen = int(np.argmax(np.square(apart).sum(-1).min(1)))
        self.started = np.concatenate([self.started, x[chosen, None]])[-RECENT_STARTS:]
        return Start(x[chosen], reach[chosen], is_independent=True)

    def _review(self, place: int, report: Report, point: Graded) -> None:
        paid, is_feasible = self.paid, point.violation == 0
        near = paid.same_level(float(point.f))
        lag = point.f - paid.best.f if paid.best.violation == 0 and np.isfinite(point.f) else -np.inf
        leads = bool(is_feasible and lag <= near and point.f < self.polished - near)
        if not leads and lag >= -near and (known := self._nears_known(report, point)):
            return self._end(place, known)
        is_beaten = report.predicted < BEATEN * lag and report.age > FIRST_JUDGED and not report.blocked
        has_settled = is_feasible and report.predicted <= near * (POLISHED if leads else SETTLED)
        if not (is_beaten or has_settled or self._gives_up(report, leads)):
            return None
        if leads:
            self.polished = float(point.f)
        if paid.task.model.integers:
            return self._move_integers(place, point)
        is_on_plateau = report.age <= 1 and report.predicted == 0 and report.is_flat
        is_cut_short = is_beaten or not has_settled or report.stalls or self.undefined
        if is_cut_short and (role := self.roles[place]) and role.is_held_up and not role.edge:
            return self._end(place, None, is_void=True)  # its steps may be short only because of those points
        if is_beaten or (is_feasible and report.predicted <= near and not is_on_plateau):
            return self._end(place, self.optima.add(point, DOUBT * report.predicted))
        is_void = not np.isfinite(point.f)
        return self._end(place, None, is_conflict=report.blocked and not (is_feasible or is_void), is_void=is_void)

    def _nears_known(self, report: Report, point: Graded) -> Optimum | None:
        """The optimum that the search is near to, and predicts the value of."""
        is_blocked = report.predicted == np.inf or (report.blocked and point.violation > 0)
        known = None if is_blocked or self.paid.task.model.integers else self.optima.nearby(point, report.scale)
        slack = DOUBT * report.predicted + self.paid.same_level(float(point.f))
        return known if known and abs(point.f - known.f) <= slack else None

    def _gives_up(self, report: Report, leads: bool) -> bool:
        oldest = (AGE + AGE_PER_VARIABLE * self.paid.task.n) * (LEADER_LONGEVITY if leads else 1)
        return report.ended or report.stalls >= (LEADER_STALLS if leads else STALLS) or report.age > oldest

    def _end(self, place: int, optimum: Optimum | None, is_conflict: bool = False, is_void: bool = False) -> None:
        role = self.roles[place]
        assert role is not None
        self._set_role(place, None)
        self.ended += 1
        self.rough += optimum is None and not is_conflict and not is_void
        if role.is_independent and (optimum or is_conflict):
            self.optima.count(optimum)

    def _move_integers(self, place: int, point: Graded) -> None:
        """The continuous variables have settled. Go on from better integers, or else from a dive, or end."""
        role, paid, reach = self.roles[place], self.paid, self.sampler.sizes(point.x)
        assert role is not None
        gains = role.best is None or point._replace(f=point.f + paid.same_level(float(point.f))).beats(role.best)
        role = role._replace(best=point, dives=0) if gains else role._replace(dives=role.dives + 1)
        self._set_role(place, role)
        assert role.best is not None
        x = self._better_integers(point).x if gains else point.x
        if not gains or (x == point.x).all():
            if role.dives >= (DIVES if paid.task.model.rows > 1 else 1) or not np.isfinite(point.f):
                optimum = self.optima.add(role.best, 0.0) if role.best.violation == 0 else None
                return self._end(place, optimum, is_void=True)
            x = self.pool.dive(role.best.x, reach, int(self.random.integers(2**31)))
        return self.pool.start(place, x, reach, previous=point.x)

    def _better_integers(self, point: Graded) -> Graded:
        """One pass over the integers, each along its own axis."""
        paid = self.paid
        for j in self.random.permutation(np.flatnonzero(paid.is_integer & (paid.high > paid.low))):
            is_short = paid.high[j] - paid.low[j] < WHOLE_LINE
            steps = np.arange(paid.low[j], paid.high[j] + 1) - point.x[j] if is_short else np.array([-1.0, 1.0])
            while True:
                trials = paid.evaluate(point.x + np.outer(steps, np.arange(paid.task.n) == j))
                best = trials.take(trials.order()[0])
                if not best.beats(point):
                    break
                moved = best.x[j] - point.x[j]
                point, steps = best, np.array([2 * moved, np.sign(moved)])
                if is_short:
                    break
        return point
