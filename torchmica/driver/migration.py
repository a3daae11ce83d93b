"""Checkpoints of earlier formats, brought up to the present one."""

from typing import Any

from torch import Tensor

Contents = tuple[dict[str, Tensor], dict[str, Any]]

RENAMED_IN_2 = {
    "state.searches.height": "state.searches.objective_scale",
    "state.searches.shy": "state.searches.avoids_bounds",
    "state.evidence.barren": "state.evidence.eras_without_gain",
}


def upgrade_checkpoint(tensors: dict[str, Tensor], info: dict[str, Any]) -> Contents:
    return _from_1(tensors, info) if info["version"] == 1 else (tensors, info)


def _from_1(old: dict[str, Tensor], info: dict[str, Any]) -> Contents:
    """Format 1 had one group of runs, whose part of the ledger stood apart as the tally."""
    tensors = {"fingerprint": old["witness"], "history": old["trace.rows"], "cohorts.0.rows": old["rows"]}
    for name, tensor in old.items():
        record, _, field = name.partition(".")
        if record == "state":
            tensors[f"cohorts.0.{RENAMED_IN_2.get(name, name)}"] = tensor
        elif record == "ledger":
            tensors[name] = tensor.index_copy(0, old["rows"], old[f"tally.{field}"])
    # Its `mica` never let an imperialist leave the feasible set.
    inherited = {"keep_feasible": True} if info["identity"]["method"]["name"] == "mica" else {}
    identity = info["identity"] | {"method": info["identity"]["method"] | inherited}
    cohorts = [{"course": 0, "cycle": info["cycle"], "spent": info["spent"]}]
    return tensors, {"identity": identity, "inherited": inherited, "cohorts": cohorts, "work": info["work"]}
