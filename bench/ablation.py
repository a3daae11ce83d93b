"""The default method with each part switched off in turn: python bench/ablation.py."""

import contextlib
import sys
from unittest import mock

import cyclopts
import torch
from common import evaluations, geometric_mean, report

import torchmica
from torchmica.methods.default import mica_sqp, population, schedule, searching
from torchmica.methods.default.eras import eras
from torchmica.methods.default.schedule import cycle_of
from torchmica.methods.default.searching import next_starts
from torchmica.operators.archive import best_of
from torchmica.operators.assimilation import Draws, assimilate
from torchmica.operators.exchange import exchange
from torchmica.search.exploration import grade_countries
from torchmica.studies.paper import successes
from torchmica.studies.sample import SUCCESS


def papers_move(state, task):
    """The paper's three cases move the countries."""
    draws, paper = Draws.make(state.key, state.countries.x), torchmica.Mica()
    x = task.confine(assimilate(state.countries, state.empires, best_of(state.archive), draws, paper.phi, paper.tau))
    countries = grade_countries(task, x, task.values(x), state.units)
    return state._replace(countries=countries, empires=exchange(countries, state.empires)).ticked()


def without_restarts(task, countries, *more, **choices):
    """The first empires live on, at their first size."""
    return (era._replace(countries=countries, long=False) for era in eras(task, countries, *more, **choices))


def random_starts(state, task):
    starts = next_starts(state, task)
    no = torch.zeros_like(starts.seen)
    return starts._replace(x=starts.random, independent=~no, seen=no)


# What each variant replaces.
VARIANTS = {
    "whole": [],
    "no SQP": [],
    "no exploring move": [(population, "assimilate", papers_move)],
    "no competition": [(population, "compete", lambda state: state)],
    "no restarts": [(mica_sqp, "eras", without_restarts)],
    "no fork": [(torchmica.MicaSqp, "forks", lambda *_: False)],
    "no population": [
        (mica_sqp, "eras", without_restarts),
        (schedule, "cycle_of", lambda task, era, **choices: cycle_of(task, era._replace(generations=0), **choices)),
        (searching, "next_starts", random_starts),
    ],
}


def solve(problem, label, **settings):
    """A replaced operator has no twin, so it runs on the tensor engine."""
    changes = VARIANTS[label]
    problem.gradient = "none" if label == "no SQP" else "auto"
    with contextlib.ExitStack() as stack:
        for change in changes:
            stack.enter_context(mock.patch.object(*change))
        has_twin = not any(owner in (population, searching) for owner, *_ in changes)
        return torchmica.minimize(problem, compile="auto" if has_twin else False, **settings)


def main(runs: int = 10, budget: int = 300_000, seed: int = 8) -> None:
    """Cells give the runs that reach the optimum, and the evaluations for each."""
    rows, solved, costs = [], dict.fromkeys(VARIANTS, 0), {label: [] for label in VARIANTS}
    for name in torchmica.list_problems():
        if name == "g20":
            continue
        rows.append([name])
        for label in VARIANTS:
            problem = torchmica.get_problem(name)
            limits = {"target": problem.optimum + SUCCESS, "max_evals": budget}
            result = solve(problem, label, runs=runs, seed=seed, **limits)
            count = int(successes(problem, result).sum())
            solved[label] += count
            costs[label].append(float(evaluations(problem, result).sum()) / max(count, 1))
            rows[-1].append(f"{count} ({costs[label][-1]:,.0f})" if count else "0")
        print(*rows[-1], sep=" | ", file=sys.stderr)
    rows.append(["all", *[f"{solved[label]} ({geometric_mean(costs[label]):,.0f})" for label in VARIANTS]])
    note = "The last row has the total and the geometric mean, in which an unsolved problem counts as solved once."
    report(f"Runs of {runs} that reach the optimum (evaluations for each)", ["problem", *VARIANTS], rows, note)


if __name__ == "__main__":
    cyclopts.run(main)
