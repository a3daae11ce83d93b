"""Searches along the edge beyond which a function returns NaN or infinity.

Such an edge is a constraint that gives no value and no slope. Bisection finds points on it, and a few close ones give
its tangent plane. A search keeps the planes that it has met as constraints of an SQP in a trust region, so it can
follow a curved edge, and end in a corner of several. All lengths and slopes are in units of the search's `scale`.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...core.library import Core, pack
from ...core.lone_searches import Report
from ...search.solvers.bfgs import DAMPING, FIRST_STEPS, SHRINK
from ...search.solvers.subproblem import WEIGHT_SAFETY
from .paid_points import PaidPoints

FIRST_CALLS = 90  # for each variable, that a run spends before it follows an edge: about two iterations
NEAR = 0.02  # a search is at an edge once an undefined point is so near
BEYOND = 1 + np.arange(1, 4)  # times as far must be undefined too, as chance failures make no edge
DEPTH = 30  # times the distance between the points of a plane: how far inside and outside their bisections begin
FLAT = 1e-3  # times that distance is the most by which they may miss the plane, or else they straddle a corner
MOST_SPACING, SLACK_ROUNDINGS = 3e-4, 30  # in float32: the most for that distance, and the least for that miss
FINER = 0.01  # of that distance is tried next
SAME_FACE, SAME_PLANE = 0.5, 0.999  # cosines between normals
PLANES_PER_VARIABLE = 3  # that are kept
INWARD_SHARES = (1.0, 0.1, 0.01)  # of a step's length, by which a point inside the edge is sought
FIRST_RADIUS, RADIUS_GROWTH, RADIUS_CUT = 0.1, 3.0, 0.25
PULL = 0.8  # of its distance is left each time that a start is drawn towards a defined point
PENALTY = 1e4  # on rows of order 1


class Edge(NamedTuple):
    """The state of one search. `k` of the n variables are free."""

    x: Array  # [n]
    scale: Array  # [n]
    values: Array  # [1 + m]
    jacobian: Array  # [1 + m, k]
    hessian: Array  # [k, k]
    normals: Array  # [planes, k], which point outwards
    gaps: Array  # [planes]: how far x lies beyond each
    radius: float = FIRST_RADIUS
    age: int = 0


class Probe(NamedTuple):
    """A defined point, with what its neighbours have shown."""

    x: Array  # [n]
    values: Array  # [1 + m]
    jacobian: Array | None = None  # [1 + m, k]
    normal: Array | None = None  # [k], if the point lies on one face of the edge


class EdgeSearches:
    def __init__(self, paid: PaidPoints, core: Core) -> None:
        self.paid, self.core, self.free = paid, core, np.flatnonzero(paid.high > paid.low)
        self.eps = float(np.finfo(paid.low.dtype).eps)
        self.spacing = min(self.eps ** (1 / 3), MOST_SPACING)  # of the points that give a plane

    @property
    def is_affordable(self) -> bool:
        """One iteration could take all of a small budget, which a simulator's optimum seldom needs."""
        return self.paid.spent >= FIRST_CALLS * (len(self.free) + 1)

    def begin(self, x: Array, scale: Array, undefined: Array, is_stuck: bool) -> Edge | None:
        """A search from `x`, if some of the `undefined` points [points, n] lie beyond an edge that holds it up."""
        moves = (undefined - x) / scale
        lengths = np.linalg.norm(moves, axis=1)
        if not (is_near := (lengths > 0) & ((lengths < NEAR) | is_stuck)).any():
            return None
        outwards = (moves[is_near] / lengths[is_near, None]).mean(0) * scale
        outwards = outwards * max(lengths[is_near].min(), DEPTH * self.spacing)
        points = self.paid.confine(x + np.outer([-1, 0, *BEYOND], outwards))
        is_defined = self._is_defined(points)
        if not is_defined[1] or is_defined[2:].any():
            return None
        probe = self._cross(points[0 if is_defined[0] else 1], points[2], points[2] - points[1], scale)
        if probe.jacobian is None:
            return None
        normals = np.empty((0, len(self.free))) if probe.normal is None else probe.normal[None]
        hessian = FIRST_STEPS * (abs(probe.jacobian[0]).max() or 1.0) * np.eye(len(self.free))
        return Edge(probe.x, scale, probe.values, probe.jacobian, hessian, normals, np.zeros(len(normals)))

    def defined_start(self, candidates: Array) -> Array | None:
        """The first of the random `candidates` [points, n] that is defined, or else one that is drawn inwards."""
        start: Array | None = next(filter(self._is_defined, self.paid.confine(candidates)), None)
        if start is not None:
            return start
        x, values = self.paid.table(list(self.paid.asked))
        x = x[np.isfinite(values).all(1)]
        centre = (x[0] + x.mean(0)) / 2  # most of them lie on the edge
        centre = centre if self._is_defined(self.paid.confine(centre)) else x[0]
        pulled = centre + PULL ** np.arange(1, len(candidates))[:, None] * (candidates[0] - centre)
        return next(filter(self._is_defined, self.paid.confine(pulled)), None)

    def advance(self, edge: Edge) -> tuple[Edge, Report]:
        """One iteration. The search learns from its trial point even if it does not move there."""
        sides, slopes = self._sides(edge.values, edge.jacobian)
        rows, levels = np.concatenate([slopes, edge.normals]), np.concatenate([sides, edge.gaps])
        step, multipliers = self._solve(edge, edge.hessian, edge.jacobian[0], rows, levels, edge.radius)
        prices, forces = np.split(multipliers, [len(sides)])
        length, weights = float(abs(step).max()), WEIGHT_SAFETY * prices
        unmet = np.maximum(sides + slopes @ step, 0)
        predicted = abs(float(weights @ (np.maximum(sides, 0) - unmet) - edge.jacobian[0] @ step))

        probe = self._try(edge, step, forces @ edge.normals)
        merits = [each[0] + weights @ np.maximum(self._sides(each)[0], 0) for each in (edge.values, probe.values)]
        move = ((probe.x - edge.x) / edge.scale)[self.free]
        has_moved = merits[1] < merits[0]
        new, has_met_face = self._with_plane(edge, probe, move, has_moved)
        new = new._replace(hessian=self._next_hessian(edge, probe, move, prices, forces), age=edge.age + 1)
        if has_moved:
            jacobian = edge.jacobian if probe.jacobian is None else probe.jacobian
            new = new._replace(x=probe.x, values=probe.values, jacobian=jacobian, gaps=new.gaps + new.normals @ move)
            new = new._replace(radius=min(max(RADIUS_GROWTH * length, RADIUS_CUT * edge.radius), 1.0))
        elif not has_met_face:
            new = new._replace(radius=RADIUS_CUT * length)
        is_blocked = bool((unmet > self.spacing * abs(slopes).max(1)).any())
        has_ended = length < self.spacing**2 or (length < FINER * self.spacing and not (has_moved or has_met_face))
        return new, Report(new.x, new.scale, predicted, is_blocked, has_ended, False, new.age, stalls=0)

    def _sides(self, values: Array, jacobian: Array | None = None) -> tuple[Array, Array]:
        """The rows that are <= 0 when feasible, and their slopes. Each equality has the two sides of its band."""
        split, jacobian = self.paid.model.n_ineq, np.empty((len(values), 0)) if jacobian is None else jacobian
        g, h, band = values[1:][:split], values[1:][split:], self.paid.tolerance[split:] * (1 - self.spacing)
        return np.concatenate([g, h - band, -h - band]), np.concatenate([jacobian[1:], -jacobian[1:][split:]])

    def _solve(
        self, edge: Edge, hessian: Array, gradient: Array, rows: Array, levels: Array, radius: float
    ) -> tuple[Array, Array]:
        """The step [k] within the box that keeps `levels + rows @ step` below 0, and the rows' multipliers."""
        height, sizes = abs(gradient).max() or 1.0, abs(rows).max(1)
        sizes = np.where(sizes > 0, sizes, 1.0)
        below, above = (((side - edge.x) / edge.scale)[self.free] for side in (self.paid.low, self.paid.high))
        programme = {
            "hessian": hessian / height,
            "gradient": gradient / height,
            "rows": rows / sizes[:, None],
            "values": levels / sizes,
            "lower": np.maximum(below, -radius),
            "upper": np.minimum(above, radius),
        }
        found = {"step": np.zeros(len(self.free)), "multipliers": np.zeros(len(rows))}
        programme = {name: np.ascontiguousarray(part, np.float64) for name, part in programme.items()}
        self.core.call("solve_qp", pack(programme | found | {"penalty": PENALTY}))
        return found["step"], found["multipliers"] * height / sizes

    def _moved(self, x: Array, scale: Array, steps: Array) -> Array:
        """The points [..., n] after `steps` [..., k]."""
        moves = np.zeros((*steps.shape[:-1], len(x)))
        moves[..., self.free] = steps * scale[self.free]
        return self.paid.confine(x + moves)

    def _is_defined(self, x: Array) -> Array:
        """A mask of the points `x` [..., n]."""
        return np.reshape(np.isfinite(self.paid.values(x.reshape(-1, x.shape[-1]))).all(1), x.shape[:-1])

    def _try(self, edge: Edge, step: Array, push: Array) -> Probe:
        """The end of the step, or a point of the edge near it. `push` [k] is how the step presses on the planes."""
        end = self._moved(edge.x, edge.scale, step)
        depth = max(float(np.linalg.norm(step)), DEPTH * self.spacing)
        if not self._is_defined(end):
            inside = self._well_inside(edge, depth)
            return self._cross(inside, end, end - inside, edge.scale)
        outer = self._moved(end, edge.scale, push * depth / (np.linalg.norm(push) or 1.0))
        if self._is_defined(outer):
            return self._differentiate(end, edge.scale)
        # The edge has curved away from its plane, or lies just there.
        outwards = edge.x - self._well_inside(edge, depth)
        return self._cross(end, outer, outwards if outwards.any() else outer - end, edge.scale)

    def _well_inside(self, edge: Edge, depth: float) -> Array:
        """A defined point near the search's, at up to that `depth` behind each of its planes."""
        identity = np.eye(len(self.free))
        for share in INWARD_SHARES:
            step, _ = self._solve(edge, identity, 0 * identity[0], edge.normals, edge.gaps + share * depth, radius=1.0)
            if self._is_defined(point := self._moved(edge.x, edge.scale, step)):
                return point
        return edge.x

    def _stencil(self, x: Array, scale: Array, spacing: float) -> Array:
        """The point, and a neighbour along each free axis: [1 + k, n]."""
        turns = np.where(x + spacing * scale > self.paid.high, -spacing, spacing)[self.free]
        return self._moved(x, scale, np.concatenate([0 * turns[None], np.diag(turns)]))

    def _differentiate(self, x: Array, scale: Array) -> Probe:
        return self._fit(self._stencil(x, scale, self.eps**0.5), scale)

    def _fit(self, x: Array, scale: Array) -> Probe:
        """The first of the points `x` [points, n], with the slopes that lead from it to the others."""
        values = self.paid.values(x)
        if not np.isfinite(values).all():
            return Probe(x[0], values[0])
        moves, changes = ((x[1:] - x[0]) / scale)[:, self.free], (values[1:] - values[0]).astype(np.float64)
        return Probe(x[0], values[0], np.linalg.lstsq(moves, changes, rcond=None)[0].T)

    def _cross(self, inner: Array, outer: Array, outwards: Array, scale: Array) -> Probe:
        """Where the edge lies between a defined point and an undefined one. `outwards` [n] crosses all near faces."""
        outwards = outwards / np.linalg.norm(outwards / scale)
        # A root such as sqrt(1 - x @ x) changes by 1e-8 within one rounding of its edge, so no digit is spared.
        x = self._bisect(inner[None], outer[None], scale)[0]
        probe = self._measure(x, outwards, scale, self.spacing)
        finer = probe if probe.normal is not None else self._measure(x, outwards, scale, FINER * self.spacing)
        return probe if finer.jacobian is None else finer

    def _measure(self, x: Array, outwards: Array, scale: Array, spacing: float) -> Probe:
        """The slopes and the normal at the point `x` of the edge, from others of the edge at that `spacing`."""
        stencil = self._stencil(x, scale, spacing)
        deep, far = (self.paid.confine(stencil + sign * DEPTH * spacing * outwards) for sign in (-1, 1))
        if not self._is_defined(deep).all() or self._is_defined(far[1:]).any():
            return self._fit(deep, scale)._replace(x=x, values=self.paid.values(x[None])[0])
        points = self._bisect(deep[1:], far[1:], scale)
        _, sizes, axes = np.linalg.svd(((points - x) / scale)[:, self.free])
        normal = axes[-1] * np.sign(axes[-1] @ (outwards / scale)[self.free])
        probe = self._fit(np.concatenate([x[None], points, deep[:1]]), scale)
        return probe._replace(normal=normal if sizes[-1] < self._slack(spacing) else None)

    def _slack(self, spacing: float) -> float:
        """How far a point of one face may lie off the plane through others at that `spacing`."""
        return max(FLAT * spacing, SLACK_ROUNDINGS * self.eps)

    def _bisect(self, inner: Array, outer: Array, scale: Array) -> Array:
        """The last defined point from each `inner` point [pairs, n] towards its `outer` one."""
        for _ in range(int(np.log2(max(abs((outer - inner) / scale).max() / self.eps, 1))) + 1):
            middle = inner + (outer - inner) / 2
            is_defined = self._is_defined(middle)[:, None]
            inner, outer = np.where(is_defined, middle, inner), np.where(is_defined, outer, middle)
        return inner

    def _with_plane(self, edge: Edge, probe: Probe, move: Array, has_moved: bool) -> tuple[Edge, bool]:
        """Add the probe's plane, and drop those that it replaces or disproves. Tells whether it is of a new face."""
        is_kept = edge.gaps + edge.normals @ move < self._slack(self.spacing)
        if not has_moved and not is_kept.all():  # an edge that curves away disproves a plane only far from its point
            return edge, False
        if probe.normal is None:
            return edge._replace(normals=edge.normals[is_kept], gaps=edge.gaps[is_kept]), False
        is_other, most = edge.normals @ probe.normal < SAME_PLANE, PLANES_PER_VARIABLE * len(move)
        normals = np.concatenate([edge.normals[is_kept & is_other], probe.normal[None]])[-most:]
        gaps = np.append(edge.gaps[is_kept & is_other], -probe.normal @ move)[-most:]
        return edge._replace(normals=normals, gaps=gaps), bool(is_other.all() and is_kept.all())

    def _next_hessian(self, edge: Edge, probe: Probe, move: Array, prices: Array, forces: Array) -> Array:
        """A damped BFGS update. The edge's curvature shows in how far its normal has turned."""
        if probe.jacobian is None or (expected := move @ edge.hessian @ move) <= 0:
            return edge.hessian
        turn = probe.jacobian - edge.jacobian
        change = turn[0] + prices @ self._sides(probe.values, turn)[1]
        if probe.normal is not None:
            is_same_face = edge.normals @ probe.normal > SAME_FACE
            change = change + (forces * is_same_face) @ (probe.normal - edge.normals)
        ratio = move @ change / expected
        factor = max(ratio, SHRINK**2) if edge.age == 0 else min(max(ratio, SHRINK), 1.0)
        hessian, ratio = factor * edge.hessian, ratio / factor
        image = hessian @ move
        change = image + (change - image) * (1 - DAMPING) / (1 - min(ratio, DAMPING)) if ratio > 0 else DAMPING * image
        updated: Array = hessian + np.outer(change, change) / (move @ change) - np.outer(image, image) / (move @ image)
        return updated if np.isfinite(updated).all() else edge.hessian
