"""The stages in which the countries act."""

from typing import NamedTuple

from torch import Tensor

from ...base.points import Points
from ...base.records import choose
from ...base.rng import Key, purpose
from ...model.task import Task
from ...operators import competition
from ...operators.empires import Empires, form_empires
from ...operators.exchange import exchange
from ...search.exploration import explore, grade_countries, spreads
from ...search.starts import scatter
from ..imperial import CONTEST, DEAL
from .state import State

RATES = purpose("rates")
EMPIRES = 5  # so that the first 20 countries give each a few colonies
SIGMA = 0.1  # the paper's, in formula (15)


class Population(NamedTuple):
    """These fields of `State`."""

    countries: Points
    empires: Empires
    rates: Tensor
    units: Tensor


def create_empires(key: Key, task: Task, x: Tensor) -> Population:
    """New countries at `x` [runs, countries, n]."""
    values = task.values(x)
    units = spreads(task, values)
    countries = grade_countries(task, x, values, units)
    empires = form_empires(countries, EMPIRES, key.uniform(DEAL, x, x.shape[1]))
    return Population(countries=countries, empires=empires, rates=key.uniform(RATES, x, 2, x.shape[1]).mT, units=units)


def restart(state: State, task: Task, countries: int) -> State:
    """Start new empires."""
    x, _ = scatter(task, state.key, countries)
    return state._replace(**create_empires(state.key, task, x)._asdict()).ticked()


def assimilate(state: State, task: Task) -> State:
    """One generation of the countries, and the exchange."""
    x, rates = explore(task, state.key, state.countries.x, state.empires, state.rates)
    trials = grade_countries(task, x, task.values(x), state.units)
    stays = state.countries.beats(trials)
    countries, rates = choose(stays, state.countries, trials), choose(stays, state.rates, rates)
    return state._replace(countries=countries, empires=exchange(countries, state.empires), rates=rates).ticked()


def compete(state: State) -> State:
    draws = state.key.uniform(CONTEST, state.rates, EMPIRES + 1)
    return state._replace(empires=competition.compete(state.countries, state.empires, draws, SIGMA))


def step_without_gradient(state: State, task: Task) -> State:
    """The competition and the archive."""
    return compete(state).offered(state.countries).ticked()


def count_long_era(state: State, task: Task) -> State:
    """Any real gain sets the count back."""
    return state._replace(evidence=state.evidence._replace(eras_without_gain=state.evidence.eras_without_gain + 1))
