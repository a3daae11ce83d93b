"""The paper's operators, as masked tensor functions of all runs at once. docs/methods.md has their formulas."""

from ..base.rng import KeyStream
from .archive import update_archive
from .assimilation import Draws, assimilate, assimilate_originally
from .competition import compete
from .counting import CountingTask
from .empires import Empires, World, form_empires, power
from .exchange import exchange
from .local_search import local_search

__all__ = [
    "CountingTask",
    "Draws",
    "Empires",
    "KeyStream",
    "World",
    "assimilate",
    "assimilate_originally",
    "compete",
    "exchange",
    "form_empires",
    "local_search",
    "power",
    "update_archive",
]
