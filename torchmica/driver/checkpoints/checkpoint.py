"""Saving a piece, and resuming it."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...base.receipts import Receipts
from ...base.records import apply, flatten
from ...base.status import Status
from ...base.system.cancellation import never_cancelled
from ...base.system.storage import BadFileError, Contents, read_file, reading, write_file
from ...base.system.warning import warn
from ...methods.base import Method
from ...methods.staged import StagedMethod
from ...methods.stepped import SteppedState, staged
from ...model.task import Task
from ...model.tasks import TRIALS, trial_points
from ..cycles import Group
from ..engine import Piece, RunLog, Runner
from ..runs.history import History
from ..runs.standings import Standings
from ..settings import Settings
from .identity import Fingerprint, best_points_match, describe_solve, other_setting
from .keys import from_keys, have_same_fields, to_keys
from .migration import upgrade_checkpoint

INTERVAL = 3.0  # seconds between saves
LOOK_INTERVAL = 0.1  # seconds between looks for a call that has ended, once a save is due
SAVE_PATIENCE = 50  # times as long as a save takes, if that is more
COPY_PATIENCE = 200  # times as long as a copy of the state takes, between copies
COPIES_A_SAVE = 10  # a save takes about as long as so many copies


class StoredGroup(NamedTuple):
    """A `Group` as it is stored."""

    course: int
    cycle: int
    spent: int
    rows: Tensor  # [k]: the runs' places in the piece
    state: Any

    @staticmethod
    def copy_of(group: Group) -> "StoredGroup":
        rows, state = group.batch.rows.clone(), apply(torch.clone, group.batch.state())
        return StoredGroup(course=group.course, cycle=group.cycle, spent=group.spent, rows=rows, state=state)

    def as_group(self, runner: Runner, piece: Piece) -> Group:
        batch = runner.resume(self.rows, piece.method.resumed(self.state, piece.task))
        return Group(batch, course=self.course, cycle=self.cycle, spent=self.spent)


class Snapshot(NamedTuple):
    """Everything that the next cycle depends on."""

    stored_groups: list[StoredGroup]
    log: RunLog
    work: float  # the estimate that decides when to compile

    def contents(self, dtype: torch.dtype) -> Contents:
        history = self.log.history.results(self.log.standings, dtype).results.history
        tensors = to_keys(self.log.standings, "ledger") | {"history": torch.from_numpy(history)}
        for k, stored in enumerate(self.stored_groups):
            tensors |= to_keys(stored, f"cohorts.{k}")
        groups = [{"course": part.course, "cycle": part.cycle, "spent": part.spent} for part in self.stored_groups]
        return Contents(tensors, {"cohorts": groups, "work": self.work})

    @staticmethod
    def from_contents(contents: Contents, state_like: Any) -> "Snapshot":
        tensors, info = contents
        stored_groups = [
            StoredGroup(
                **entry,
                rows=tensors[f"cohorts.{k}.rows"],
                state=from_keys(state_like, tensors, f"cohorts.{k}.state"),
            )
            for k, entry in enumerate(info["cohorts"])
        ]
        log = RunLog(from_keys(Standings, tensors, "ledger"), History(tensors["history"].transpose(0, 1).contiguous()))
        return Snapshot(stored_groups, log, float(info["work"]))


class Checkpoint:
    """The file of one piece: the runs numbered `span` of a solve."""

    def __init__(self, path: Path, settings: Settings, whole: Task, own: Task, span: range, plan: str) -> None:
        """The `whole` task has a row for each instance, and the piece's `own` for each of its runs."""
        self.path = path.with_name(f"{path.name}.{span.start}") if span.start else path
        self.settings, self.whole, self.own, self.plan = settings, whole, own, plan
        self.identity = describe_solve(settings, own, span, len(whole.low) * settings.runs)
        self.fingerprint: Fingerprint | None = None
        self.snapshot: Snapshot | None = None  # after a recent whole cycle
        self.saved, self.save_seconds, self.copy_due, self.has_failed = time.monotonic(), 0.0, 0.0, False
        self.receipts = Receipts() if own.model.by_point else None  # of the calls since the snapshot
        self.may_replace = not self.path.exists()  # a file that has not been read may be of more use
        self.lock = threading.Lock()

    def load(self) -> Snapshot | None:
        """What the file holds, if there is one to resume from. It calls the functions, however late it is."""
        contents = read_checkpoint(self.path, self.settings.method) if self.path.exists() else None
        is_of_use = contents is not None and (contents.info["started"] or "receipts.x" in contents.tensors)
        if contents is None or not is_of_use or contents.info["refused"] != self.settings.refused:
            self.may_replace = True
            return None
        with reading(self.path):
            self._require(not (other := other_setting(contents.info["identity"], self.identity, self.settings)), other)
        state_like = self.settings.method.state_like(self.own)  # an error in a user's `init` is no damage to the file
        with reading(self.path):
            if isinstance(state_like, SteppedState) and contents.info["cohorts"]:
                is_alike = have_same_fields(state_like, contents.tensors, "cohorts.0.state")
                self._require(is_alike, "method: its state has other parts or shapes")
            receipts = Receipts.from_tensors(contents.tensors, self.own.n, self.own.model.rows)
            snapshot, fingerprint = None, self._fingerprint_from(receipts)
            if contents.info["started"]:
                snapshot, fingerprint = self._take_apart(contents, state_like)
                self._check_shapes(snapshot, fingerprint)
        with never_cancelled():
            self._require(fingerprint is None or fingerprint.matches(self.whole), "problem: its functions differ")
            if snapshot and fingerprint:
                is_same = best_points_match(self.own, snapshot.log.standings, fingerprint.sizes())
                self._require(is_same, "problem: its functions differ at the best points found")
        self.fingerprint, self.receipts, self.may_replace = fingerprint, self.receipts and receipts, not snapshot
        return snapshot

    def keep(self, groups: list[Group], log: RunLog, work: float) -> None:
        """After a whole cycle: save if that is due, and copy as often as costs next to nothing."""
        start = time.monotonic()
        is_due = start >= self._next_save
        if is_due or start >= self.copy_due:
            self.copy(groups, log, work)
            seconds = time.monotonic() - start
            self.copy_due = start + COPY_PATIENCE * seconds
            self.save_seconds = max(self.save_seconds, COPIES_A_SAVE * seconds)
        self.fingerprint = self.fingerprint or Fingerprint.take(self.whole)
        if is_due:
            self.save(log)

    def copy(self, groups: list[Group], log: RunLog, work: float) -> None:
        """Take a snapshot, since the engines write in place and a later cycle may be left half done."""
        if not self.fingerprint and self.own.params is None and groups and (kept := groups[0].batch.first_points()):
            self.fingerprint = Fingerprint(kept[0][None], kept[1][None])
        if not self.fingerprint and self.receipts:
            self.fingerprint = self._fingerprint_from(self.receipts)
        standings = apply(torch.clone, log.standings.in_dtype(self.own.low.dtype))
        snapshot = Snapshot([StoredGroup.copy_of(group) for group in groups], log._replace(standings=standings), work)
        with self.lock:
            self.snapshot, self.may_replace = snapshot, True
            if self.receipts and self.fingerprint:
                self.receipts.forget_spent()

    @contextlib.contextmanager
    def saving_within_cycles(self) -> Iterator[None]:
        """A cycle of a slow function may take hours, so a thread saves the calls that have ended meanwhile."""
        if self.receipts is None:
            yield
            return
        is_over = threading.Event()
        empty = RunLog.blank(self.own)

        def save_when_due() -> None:
            while not is_over.wait(max(self._next_save - time.monotonic(), LOOK_INTERVAL)):
                if self.receipts and self.receipts.has_news and time.monotonic() >= self._next_save:
                    self.save(empty)

        (thread := threading.Thread(target=save_when_due, daemon=True)).start()
        try:
            yield
        finally:
            is_over.set()
            thread.join()

    def save(self, log: RunLog) -> None:
        """A failed save costs the solve nothing: it warns once, and keeps the last good file.

        A piece that has no state to resume from yet stores its seed, its receipts and the best points in its `log`.
        """
        with self.lock:
            start, snapshot = time.monotonic(), self.snapshot if self.fingerprint else None
            if not self.may_replace:
                return
            try:
                write_file(self.path, "checkpoint", self._put_together(snapshot, log))
            except OSError as error:
                if not self.has_failed:
                    message = f"could not save its checkpoint, and goes on ({error}); the last good file is kept"
                    warn(f"torchmica {message}", RuntimeWarning)
                self.has_failed = True
            self.saved, self.save_seconds = time.monotonic(), time.monotonic() - start

    @property
    def _next_save(self) -> float:
        return self.saved + max(INTERVAL, SAVE_PATIENCE * self.save_seconds)

    def _fingerprint_from(self, receipts: Receipts) -> Fingerprint | None:
        """A fingerprint from calls that have been paid for already."""
        params = None if self.whole.params is None else self.whole.params[0].cpu().numpy()
        found = receipts.first(TRIALS, params)
        return found and Fingerprint(*(torch.from_numpy(part[None]).to(self.own.low.device) for part in found))

    def _put_together(self, snapshot: Snapshot | None, log: RunLog) -> Contents:
        tensors, info = (snapshot or Snapshot([], log, work=0.0)).contents(self.own.low.dtype)
        tensors |= to_keys(snapshot and self.fingerprint, "fingerprint")
        tensors |= self.receipts.to_tensors() if self.receipts else {}
        info |= {
            "identity": self.identity,
            "plan": self.plan,
            "inherited": self.settings.inherited,
            "refused": self.settings.refused,
            "started": snapshot is not None,
        }
        return Contents(tensors, info)

    def _take_apart(self, contents: Contents, state_like: Any) -> tuple[Snapshot, Fingerprint]:
        tensors = {name: tensor.to(self.own.low.device) for name, tensor in contents.tensors.items()}
        tensors.setdefault("fingerprint.x", trial_points(self.whole))  # which format 1 did not store
        snapshot = Snapshot.from_contents(Contents(tensors, contents.info), state_like)
        return snapshot, from_keys(Fingerprint, tensors, "fingerprint")

    def _check_shapes(self, snapshot: Snapshot, fingerprint: Fingerprint) -> None:
        """Refuse arrays that do not fit together. The core checks the state once more, against the task."""
        runs, count, standings = len(self.own.low), fingerprint.x.shape[1], snapshot.log.standings
        sound = [
            _layout(standings) == _layout(Standings.blank(self.own)),
            snapshot.log.history.rows.shape[1:] == (runs, 3),
            (fingerprint.x.shape, fingerprint.values.shape)
            == ((1, count, self.own.n), (1, count, self.own.model.rows)),
            bool(((standings.status >= 0) & (standings.status <= max(Status))).all()),
        ]
        for stored in snapshot.stored_groups:
            sound += [stored.rows.dtype == torch.long and bool(((stored.rows >= 0) & (stored.rows < runs)).all())]
            sound += [part.shape[:1] == stored.rows.shape for part in flatten(stored.state).values()]
        if not all(sound):
            raise ValueError("its arrays do not fit together")

    def _require(self, holds: bool, other: str) -> None:
        if not holds:
            raise BadFileError(
                f"checkpoint {self.path} has another {other}; pass the same problem and settings, or another path"
            )


def _layout(record: object) -> list[tuple[torch.Size, torch.dtype]]:
    return [(part.shape, part.dtype) for part in flatten(record).values()]


def read_checkpoint(path: Path, method: StagedMethod) -> Contents:
    """The file's contents, brought up to the present format."""
    contents = read_file(path, "checkpoint")
    with reading(path):
        return upgrade_checkpoint(contents, method)


class Stored(NamedTuple):
    """What a checkpoint decides for the solve that resumes it."""

    seed: int | None  # unless the user gives one
    method: StagedMethod
    inherited: dict[str, Any]  # the settings that the method did not have when the solve began, as they then were
    kept_method: str | None = None  # the name of the method that its plan runs, if it has a state
    kept_gradient: str | None = None
    kept_searches: int | None = None
    refused: dict[str, str] = {}  # noqa: RUF012  # as in `Settings`


def stored_settings(path: Path | None, method: Method) -> Stored:
    given = staged(method)
    if path is None or not path.is_file():
        return Stored(seed=None, method=given, inherited={})
    info = read_checkpoint(path, given).info
    with reading(path):
        inherited = info["inherited"] if info["identity"]["method"]["name"] == method.name else {}
        kept = info["identity"]["method"]["name"] if info["cohorts"] else None
        seed, gradient = int(info["identity"]["seed"]), info["identity"]["gradient"]
        given = staged(dataclasses.replace(method, **inherited)) if inherited else given  # type: ignore[type-var]
        return Stored(
            seed, given, inherited, kept, gradient, info["identity"]["method"].get("searches"), info["refused"]
        )


@contextlib.contextmanager
def owning(path: Path, rank: int) -> Iterator[None]:
    """One live solve owns a path. The system drops the lock with the process, so a crash leaves none behind."""
    import filelock

    if path.is_dir():
        raise ValueError(f"checkpoint {path} is a folder; name a file")
    if not path.parent.is_dir():
        raise ValueError(f"checkpoint {path} cannot be written: the folder {path.parent} does not exist")
    name = Path(f"{path.resolve()}{f'.rank{rank}' * bool(rank)}.lock")
    lock = filelock.FileLock(name)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(f"checkpoint {path} is in use by another solve; wait for it, or pass another path") from None
    except (OSError, NotImplementedError) as error:
        warn(f"torchmica could not lock its checkpoint, and goes on ({error})", RuntimeWarning)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows keeps an open file, and there the lock removes it
            name.unlink()
        lock.release()
