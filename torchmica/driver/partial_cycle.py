"""Entering the points of an abandoned cycle in the standings."""

from torch import Tensor

from ..base.pending import Evaluation
from ..base.records import apply, choose, select
from ..base.status import Status
from ..operators.archive import update_archive
from .engine import Piece
from .runs.standings import NFEV, NJEV, Standings


def enter_evaluations(
    standings: Standings, piece: Piece, rows: Tensor, entries: list[Evaluation], counted: bool = True
) -> None:
    """Offer the `entries` to the archives of the runs at `rows`, and count them. Finished runs stay as they are."""
    task, own = select(piece.task, rows), select(standings, rows)
    archive, counts = own.archive, own.counts.clone()
    for entry in entries:
        points = piece.method.for_archive(task.grade(entry.x, entry.values))
        archive = update_archive(archive, apply(lambda part: part.to(standings.archive.f), points))
        done = (entry.x.shape[1] if entry.done is None else entry.done.to(counts)) * counted
        counts[:, NFEV] += done
        counts[:, NJEV] += done * entry.differentiated
    own = choose(own.status == Status.RUNNING, own._replace(archive=archive, counts=counts), own)
    apply(lambda whole, part: whole.index_copy_(0, rows, part), standings, own)
