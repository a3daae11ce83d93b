"""Checkpoints of earlier formats, brought up to the present one."""

from typing import Any

import torch
from torch import Tensor

from ...base.system.storage import Contents
from ...methods.staged import StagedMethod
from ...methods.stepped import replaced
from ..runs.standings import CYCLES

RIVALS = ("sres", "smes", "saff", "ispaes")


def upgrade_checkpoint(contents: Contents, method: StagedMethod) -> Contents:
    """The `method` is the one that is to resume it."""
    version = contents.info["version"]
    contents = _from_1(contents) if version < 2 else contents
    if version < 3:
        tensors, info = _from_2(contents)
        contents = Contents(tensors, with_own_name(info, method))
    return contents


def with_own_name(info: dict[str, Any], method: StagedMethod) -> dict[str, Any]:
    """In the released formats, a subclass went by the name of its base."""
    given, stored = getattr(method, "method", method), info["identity"]["method"]
    bases = [base for base in type(given).__mro__ if vars(base).get("name") == stored["name"]]
    if not bases or replaced(given, bases[-1]):
        return info
    return info | {"identity": info["identity"] | {"method": stored | {"name": method.name}}}


def _from_2(contents: Contents) -> Contents:
    """Format 2 knew of no refused fast path, and had no points beside those of its state.

    It called the portfolio "mica-sqp", and kept only its points. Such a run takes its steps again, at no call.
    """
    tensors = dict(contents.tensors)
    info: dict[str, Any] = contents.info | {"refused": {}}
    for k in range(len(info["cohorts"])):
        if info["identity"]["method"]["name"] in RIVALS:
            tensors = _with_own_state(tensors, f"cohorts.{k}.state.", info["cohorts"][k]["cycle"])
        if (size := tensors.get(f"cohorts.{k}.state.paid.size")) is not None:
            tensors[f"cohorts.{k}.state.progress"] = torch.zeros(len(size), 0, dtype=torch.uint8)
            info["identity"] = info["identity"] | {"method": {"name": "portfolio"}}
    return Contents(tensors, info)


def _with_own_state(old: dict[str, Tensor], prefix: str, cycle: int) -> dict[str, Tensor]:
    """A rival's own fields stood beside its key and its archive, and ISPAES had the driver count its cycles."""
    shared, counter = (f"{prefix}key.", f"{prefix}archive."), old[f"{prefix}key.counter"]
    tensors = {
        name if name.startswith(shared) else name.replace(prefix, f"{prefix}own."): part for name, part in old.items()
    }
    age = {f"{prefix}own.age": torch.full_like(counter[:, 0], cycle)} if f"{prefix}crowd" in old else {}
    return tensors | age | {f"{prefix}cost": torch.zeros_like(counter)}


def _from_1(contents: Contents) -> Contents:
    """Format 1 had one group of runs, whose part of the ledger stood apart as the tally."""
    old, info = contents.tensors, contents.info
    tensors = {"fingerprint.values": old["witness"], "history": old["trace.rows"], "cohorts.0.rows": old["rows"]}
    for name, tensor in old.items():
        record, _, field = name.partition(".")
        if record == "state":
            tensors[f"cohorts.0.{name}"] = tensor
        elif record == "ledger":
            tensors[name] = tensor.index_copy(0, old["rows"], old[f"tally.{field}"])
    # Its metadata had no checksum, but the tally repeats the two numbers that a resume depends on.
    cycles, nfev, njev = old["tally.counts"][old["tally.counts"][:, CYCLES].argmax()].tolist()
    is_going, n = bool((old["tally.status"] == 0).any()), old["tally.archive.x"].shape[2]
    if is_going and (cycles, nfev + n * njev) != (info["cycle"], info["spent"]):
        raise ValueError("the cycle or the evaluations differ from those in the ledger")
    # Its `mica` never let an imperialist leave the feasible set.
    inherited = {"keep_feasible": True} if info["identity"]["method"]["name"] == "mica" else {}
    identity = info["identity"] | {"method": info["identity"]["method"] | inherited}
    stored_groups = [{"course": 0, "cycle": info["cycle"], "spent": info["spent"]}]
    return Contents(
        tensors,
        {"identity": identity, "inherited": inherited, "started": True, "cohorts": stored_groups, "work": info["work"]},
    )
