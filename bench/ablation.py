"""The default method with each part switched off in turn: python bench/ablation.py."""

import sys
from collections.abc import Iterator

import cyclopts
import torch
from common import evaluations, geometric_mean, report

import torchmica
from torchmica import MicaSqp
from torchmica.base.task import Task
from torchmica.methods.base import Stage
from torchmica.methods.eras import Era
from torchmica.methods.mica_sqp import State
from torchmica.operators.archive import best_of
from torchmica.operators.assimilation import Draws, assimilate
from torchmica.operators.empires import Empires
from torchmica.operators.exchange import exchange
from torchmica.search.exploration import grade_countries
from torchmica.search.starts import Starts
from torchmica.studies.paper import SUCCESS, successes


class NoExploringMove(MicaSqp):
    """The paper's three cases move the countries."""

    def assimilate(self, state: State, task: Task) -> State:
        draws, paper = Draws.make(state.key, state.countries.x), torchmica.Mica()
        x = assimilate(state.countries, state.empires, best_of(state.archive), draws, paper.phi, paper.tau)
        x = task.confine(x)
        countries = grade_countries(task, x, task.values(x), state.units)
        return state._replace(key=state.key.next(), countries=countries, empires=exchange(countries, state.empires))


class NoCompetition(MicaSqp):
    def compete(self, state: State) -> Empires:
        return state.empires


class NoRestarts(MicaSqp):
    """The first empires live on, at their first size."""

    def plan(self, task: Task, course: int) -> Iterator[Era]:
        return (era._replace(countries=self.init_cost(task), long=False) for era in super().plan(task, course))


class NoPopulation(MicaSqp):
    """SQP from random starts alone, after the first sample."""

    def plan(self, task: Task, course: int) -> Iterator[Era]:
        return (era._replace(long=False) for era in super().plan(task, course))

    def cycle_of(self, task: Task, era: Era, moves_integers: bool) -> list[Stage]:
        return super().cycle_of(task, era._replace(generations=0), moves_integers)

    def starts(self, state: State, task: Task) -> Starts:
        starts = super().starts(state, task)
        no = torch.zeros_like(starts.seen)
        return starts._replace(x=starts.random, independent=~no, seen=no)


class NoFork(MicaSqp):
    """No run puts its countries first."""

    def forks(self, task: Task, cycle: int, course: int) -> bool:
        return False


VARIANTS = {
    "whole": MicaSqp(),
    "no SQP": MicaSqp(),
    "no exploring move": NoExploringMove(),
    "no competition": NoCompetition(),
    "no restarts": NoRestarts(),
    "no fork": NoFork(),
    "no population": NoPopulation(),
}


def main(runs: int = 10, budget: int = 300_000, seed: int = 8) -> None:
    """Cells give the successful runs, and the evaluations a success. Subclasses run on the tensor engine."""
    rows, solved, costs = [], dict.fromkeys(VARIANTS, 0), {label: [] for label in VARIANTS}
    for name in torchmica.list_problems():
        if name == "g20":
            continue
        rows.append([name])
        for label, method in VARIANTS.items():
            problem = torchmica.get_problem(name)
            problem.gradient = "none" if label == "no SQP" else "auto"
            limits = {"target": problem.optimum + SUCCESS, "max_evals": budget}
            result = torchmica.minimize(problem, method=method, runs=runs, seed=seed, **limits)
            count = int(successes(problem, result).sum())
            solved[label] += count
            costs[label].append(float(evaluations(problem, result).sum()) / max(count, 1))
            rows[-1].append(f"{count} ({costs[label][-1]:,.0f})" if count else "0")
        print(*rows[-1], sep=" | ", file=sys.stderr)
    rows.append(["all", *[f"{solved[label]} ({geometric_mean(costs[label]):,.0f})" for label in VARIANTS]])
    note = "The last row has the total and the geometric mean, in which an unsolved problem counts as solved once."
    report(f"Successes in {runs} runs (evaluations a success)", ["problem", *VARIANTS], rows, note)


if __name__ == "__main__":
    cyclopts.run(main)
