"""The default method: MICA's empires, with SQP searches and effort that grows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, islice
from typing import NamedTuple

import torch
from torch import Tensor

from ..native.flow import each
from ..operators.archive import SLOTS, best_of, update_archive
from ..operators.competition import compete
from ..operators.empires import Empires, form_empires
from ..operators.exchange import exchange
from ..operators.exploration import explore, grade_countries, spreads
from ..operators.integers import dive, nudge_count, nudges
from ..operators.model import side_count
from ..operators.review import Evidence, Roles, by_violation, review
from ..operators.sqp import EVALUATIONS, Searches, look, sqp_step
from ..operators.starts import Starts, choose_starts, scatter
from ..points import Points, take
from ..records import apply, choose
from ..rng import Key, purpose
from ..task import Task
from .base import Method, Stage
from .eras import DISTINCT, Era, era_at, eras, most_searches
from .imperial import CONTEST, DEAL

RATES = purpose("rates")
EMPIRES, SIGMA = 5, 0.1
LEAP_EVERY = 4  # cycles between integer moves, in which the continuous variables catch up


class State(NamedTuple):
    key: Key
    countries: Points  # whose f2 is in `units`
    empires: Empires
    rates: Tensor  # [runs, countries, 2]
    units: Tensor  # [runs, 1, m]: the spread of each constraint
    searches: Searches
    roles: Roles
    evidence: Evidence
    archive: Points  # whose f2 is the square of the largest violation


@dataclass(frozen=True, kw_only=True)
class MicaSqp(Method):
    """Starts with `countries` countries and `searches` local searches, and grows from there."""

    name = "mica-sqp"
    growing = ("countries", "empires.owner", "rates", "searches", "roles")

    countries: int = 20
    searches: int = 2

    def __post_init__(self) -> None:
        self.require_count("countries", EMPIRES + 1)
        self.require_count("searches", 1)

    def init(self, key: Key, task: Task) -> State:
        x, reach = scatter(task, key, self.init_cost(task))
        countries, empires, rates, units = self.found(key, task, task.with_x0(x))
        # The first searches start from the user's points, then from the best of the sample.
        order = countries.order()
        order = order.gather(1, (order >= task.x0.shape[1]).long().argsort(dim=1, stable=True))
        index = order.index_select(1, torch.arange(self.first_searches(task), device=x.device) % x.shape[1])
        no = torch.zeros_like(index, dtype=torch.bool)
        searches = Searches.start(task, take(countries.x, index), take(x.flip(1), index), take(reach, index), no)
        progress = (apply(torch.clone, searches), Roles(no.clone(), ~no, no.clone(), no.clone()))
        archive = update_archive(None, by_violation(countries))
        return State(
            key.next(), countries, empires, rates, units, *progress, Evidence.none(countries.f[:, :1]), archive
        )

    def found(self, key: Key, task: Task, x: Tensor) -> tuple[Points, Empires, Tensor, Tensor]:
        """New countries at `x`, with their empires, their rates and the units of the constraints."""
        values = task.values(x)
        units = spreads(task, values)
        countries = grade_countries(task, x, values, units)
        empires = form_empires(countries, EMPIRES, key.uniform(DEAL, x, x.shape[1]))
        return countries, empires, key.uniform(RATES, x, 2, x.shape[1]).mT, units

    def first_searches(self, task: Task) -> int:
        return max(self.searches, min(task.x0.shape[1], most_searches(task)))

    def plan(self, task: Task) -> Iterator[Era]:
        return eras(task, self.init_cost(task), self.first_searches(task))

    def stages(self, task: Task, cycle: int) -> list[Stage]:
        era, last = era_at(self.plan(task), cycle)
        stages = [] if last is None else [Stage(partial(self.regroup, era.searches, last.long), steady=False)]
        if last is not None and era.long:
            stages.append(Stage(partial(self.restart, era.countries), era.countries, steady=False))
        stages += [Stage(self.assimilate, era.countries)] * era.generations
        if task.functions.gradient == "none":
            return [*stages, Stage(self.settle)]
        nfev, njev = task.linearise_cost(era.searches)
        step = Stage(self.step, nfev + EVALUATIONS * era.searches, njev, long=True, searches=era.searches)
        if task.functions.integers == task.n:
            stages += [Stage(self.nudge, nudge_count(task))] * 4
            return [*stages, Stage(self.leap, nfev, njev, long=True), step._replace(nfev=era.searches, njev=0)]
        if task.functions.integers and cycle % LEAP_EVERY == 0:
            stages.append(Stage(self.leap, nfev, njev, long=True))
        return [*stages, step]

    def rehearsal(self, task: Task) -> list[int]:
        starts = accumulate((era.cycles for era in islice(self.plan(task), DISTINCT)), initial=0)
        return sorted({start + later for start in starts for later in (0, 1, -start % LEAP_EVERY)})

    def assimilate(self, state: State, task: Task) -> State:
        """One generation of the countries, and the exchange."""
        x, rates = explore(task, state.key, state.countries.x, state.empires, state.rates)
        trials = grade_countries(task, x, task.values(x), state.units)
        stays = state.countries.beats(trials)
        countries, rates = choose(stays, state.countries, trials), choose(stays, state.rates, rates)
        return State(state.key.next(), countries, exchange(countries, state.empires), rates, *state[4:])

    def step(self, state: State, task: Task) -> State:
        """The local search, the competition and the archive."""
        if not task.functions.integers:
            state = self.launch(state, task, state.roles.idle)[0]
        searches, outcome = each(look if task.functions.integers == task.n else sqp_step, task, state.searches)
        reviewed = review(task, searches, outcome, state.roles, state.evidence, state.archive, state.countries)
        return State(
            state.key.next(), state.countries, self.contest(state), state.rates, state.units, searches, *reviewed
        )

    def settle(self, state: State, task: Task) -> State:
        """`step` where there is no gradient to search with."""
        archive = update_archive(state.archive, by_violation(state.countries))
        evidence = state.evidence.after(best_of(state.archive), best_of(archive))
        return state._replace(key=state.key.next(), empires=self.contest(state), evidence=evidence, archive=archive)

    def contest(self, state: State) -> Empires:
        return compete(state.countries, state.empires, state.key.uniform(CONTEST, state.rates, EMPIRES + 1), SIGMA)

    def starts(self, state: State, task: Task) -> Starts:
        best = best_of(state.archive).x
        return choose_starts(task, state.key, state.countries.x, state.empires, best, state.searches.x)

    def launch(self, state: State, task: Task, free: Tensor) -> tuple[State, Tensor]:
        """Restart the `free` searches [runs, searches]; also tell which start from a point already seen."""
        starts, roles, evidence, best = (self.starts(state, task), state.roles, state.evidence, best_of(state.archive))
        # One search takes up a best point that nobody has polished; an infeasible one only after a while.
        wanted = ~evidence.claimed & ~roles.leading.any(1, keepdim=True) & (best.feasible | (evidence.tried >= 16))
        claims = free & (free.cumsum(1) == 1) & wanted
        x = torch.where(claims[..., None], best.x, starts.x)
        searches = choose(
            free, Searches.start(task, x, starts.random, starts.reach, claims & ~best.feasible), state.searches
        )
        independent = torch.where(free, starts.independent & ~claims, roles.independent)
        roles = Roles(roles.idle & ~free, independent, roles.leading | claims, roles.blocked & ~free)
        evidence = evidence._replace(claimed=evidence.claimed | claims.any(1, keepdim=True))
        return State(*state[:5], searches, roles, evidence, state.archive), starts.seen

    def leap(self, state: State, task: Task) -> State:
        """Move the integers of every search that has ended, or that they leave with no feasible point."""
        free = state.roles.idle | (state.roles.blocked & ~state.roles.leading)
        state, seen = self.launch(state, task, free)
        searches = state.searches
        x = choose(
            free & ~state.roles.leading, dive(task, state.key, searches.x, searches.scale(task), seen), searches.x
        )
        return state._replace(key=state.key.next(), searches=searches._replace(x=x))

    def nudge(self, state: State, task: Task) -> State:
        """With integers alone, the last steps to the optimum are too fine for a linear model."""
        best = best_of(state.archive)
        x = nudges(task, state.key, best.x)
        archive = update_archive(state.archive, by_violation(task.evaluate(x)))
        evidence = state.evidence.after(best, best_of(archive))
        return state._replace(key=state.key.next(), evidence=evidence, archive=archive)

    def restart(self, countries: int, state: State, task: Task) -> State:
        """Start new empires."""
        founded = self.found(state.key, task, scatter(task, state.key, countries)[0])
        return State(state.key.next(), *founded, *state[5:])

    def regroup(self, searches: int, after_long_era: bool, state: State, task: Task) -> State:
        """Change the number of searches. The leading one and the oldest go on; new ones start idle."""
        roles, have = state.roles, state.roles.idle.shape[1]
        worth = torch.where(roles.idle, -1, state.searches.age + 2**30 * roles.leading)
        place = torch.arange(searches, device=worth.device)
        index = worth.argsort(dim=1, descending=True, stable=True).index_select(1, place.clamp(max=have - 1))

        def keep(tensor: Tensor) -> Tensor:
            return tensor.take_along_dim(index[(..., *[None] * (tensor.ndim - 2))], dim=1)

        roles = apply(keep, roles)
        roles = Roles(roles.idle | (place >= have), *[mask & (place < have) for mask in roles[1:]])
        evidence = state.evidence._replace(barren=state.evidence.barren + after_long_era)
        return state._replace(searches=apply(keep, state.searches), roles=roles, evidence=evidence)

    def converged(self, state: State, task: Task) -> Tensor:
        """Stop when random starts keep finding the best level, or else when new empires keep failing to beat it."""
        evidence, feasible, most = state.evidence, state.archive.feasible[:, :1], max(4, most_searches(task))
        unanimous = (evidence.tried >= most // 2) & (8 * evidence.hits >= 7 * evidence.tried)
        confirmed = (evidence.tried >= 2 * most) & (evidence.hits >= max(3, most // 8))
        hopeless = ~feasible & (evidence.barren >= 1) & (evidence.tried >= 8 * most)
        polished = evidence.claimed & ~state.roles.leading.any(1, keepdim=True)
        return (((unanimous | confirmed | hopeless) & polished) | (evidence.barren >= 4))[:, 0]

    def init_cost(self, task: Task) -> int:
        return max(self.countries * (5 if task.functions.integers else 1), task.x0.shape[1])

    def default_cycles(self, task: Task) -> int:
        return 2000 + 20 * task.n

    def footprint(self, task: Task) -> int:
        n, rows, searches = task.n, side_count(task) + 1, max(self.searches, most_searches(task))
        search = 12 * n * n + rows * (12 * n + 200) + 40 * (rows + 2 * n)
        return searches * search + max(self.init_cost(task), 200) * (8 * n + 4 * rows + SLOTS)
