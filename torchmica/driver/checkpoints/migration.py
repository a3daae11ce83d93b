"""Checkpoints of earlier formats, brought up to the present one."""

from typing import Any

import torch

from ...base.system.storage import Contents
from ..runs.standings import CYCLES


def upgrade_checkpoint(contents: Contents) -> Contents:
    version = contents.info["version"]
    contents = _from_1(contents) if version < 2 else contents
    return _from_2(contents) if version < 3 else contents


def _from_2(contents: Contents) -> Contents:
    """Format 2 knew of no refused fast path, and had no points beside those of its state.

    It called the portfolio "mica-sqp", and kept only its points. Such a run takes its steps again, at no call.
    """
    tensors = dict(contents.tensors)
    info: dict[str, Any] = contents.info | {"refused": {}}
    for k in range(len(info["cohorts"])):
        if (size := tensors.get(f"cohorts.{k}.state.paid.size")) is not None:
            tensors[f"cohorts.{k}.state.progress"] = torch.zeros(len(size), 0, dtype=torch.uint8)
            info["identity"] = info["identity"] | {"method": {"name": "portfolio"}}
    return Contents(tensors, info)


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
