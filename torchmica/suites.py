"""Built-in problems, found through the entry-point group `torchmica.problems`."""

import functools
from collections.abc import Callable, Mapping
from importlib.metadata import entry_points
from typing import Any

from .base.names import unknown
from .problem import Problem

Suite = Mapping[str, Callable[..., Problem]]


@functools.cache
def suites() -> dict[str, Suite]:
    found = sorted(entry_points(group="torchmica.problems"), key=lambda entry: entry.name)
    return {entry.name: entry.load() for entry in found}


def list_problems(suite: str | None = None) -> list[str]:
    """The names of the problems in one suite, or in all.

    Args:
        suite: "cec2006", "engineering", or that of another installed package; None for all.

    Returns:
        Names that `get_problem` takes.

    >>> list_problems("cec2006")[:2]
    ['g01', 'g02']
    """
    if suite is None:
        return [name for members in suites().values() for name in members]
    if suite not in suites():
        raise ValueError(unknown("suite", suite, suites()))
    return list(suites()[suite])


def get_problem(name: str, **options: Any) -> Problem:
    """A built-in problem.

    Args:
        name: One of `list_problems()`.
        options: The size `n`, for a problem that scales.

    Returns:
        A new `Problem`, with its best known `optimum`, `solution` and `source`.

    >>> get_problem("hanging_chain", n=50).bounds.shape
    torch.Size([50, 2])
    """
    for members in suites().values():
        if name in members:
            return members[name](**options)
    raise ValueError(unknown("problem", name, list_problems()))
