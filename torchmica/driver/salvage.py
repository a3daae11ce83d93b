"""Entering the points of an abandoned cycle in the ledger."""

from torch import Tensor

from ..base.journal import Entry
from ..base.records import apply, choose, select
from ..base.status import Status
from ..operators.archive import update_archive
from .engine import Piece
from .ledger import NFEV, NJEV, Ledger


def salvage(ledger: Ledger, piece: Piece, rows: Tensor, entries: list[Entry], counted: bool = True) -> None:
    """The `entries` are of the runs at `rows`. Those that had finished are left as they were."""
    task, own = select(piece.task, rows), select(ledger, rows)
    archive, counts = own.archive, own.counts.clone()
    for entry in entries:
        points = piece.method.for_archive(task.grade(entry.x, entry.values))
        archive = update_archive(archive, apply(lambda part: part.to(ledger.archive.f), points))
        done = (entry.x.shape[1] if entry.done is None else entry.done.to(counts)) * counted
        counts[:, NFEV] += done
        counts[:, NJEV] += done * entry.differentiated
    own = choose(own.status == Status.RUNNING, own._replace(archive=archive, counts=counts), own)
    apply(lambda whole, part: whole.index_copy_(0, rows, part), ledger, own)
