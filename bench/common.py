"""What the studies share."""

import math
from collections.abc import Iterable

import torch

import torchmica
from torchmica.model.calling.calls import Call
from torchmica.report.tables import Table
from torchmica.studies.throughput import machine

PAPER = torchmica.list_problems("cec2006")[:13]


def evaluations(problem: torchmica.Problem, result: torchmica.Result) -> torch.Tensor:
    return (result.runs.nfev + problem.n * result.runs.njev).double()


def stated(problem: torchmica.Problem, name: str, x: torch.Tensor) -> torch.Tensor:
    """The values of the problem's "fun", "ineq" or "eq" at one point, as a vector."""
    parts = [Call(name, each.function, each.args).one(x) for each in problem.statements if each.name == name]
    return parts[0] if parts else x[:0]


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs))


def report(title: str, header: list[str], rows: list[list[str]], note: str = "") -> None:
    host = "{hardware}, {threads} thread, torch {torch}".format(**machine())
    print(Table(title, header, rows, f"{note} Measured on: {host}.".strip()).markdown(), flush=True)
