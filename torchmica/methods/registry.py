"""Methods by name."""

from ..base.names import unknown
from .base import Method
from .default.mica_sqp import MicaSqp
from .ica import Ica
from .mica import Mica
from .portfolio.method import Portfolio
from .rivals.ispaes import Ispaes
from .rivals.saff import Saff
from .rivals.smes import Smes
from .rivals.sres import Sres

METHODS: dict[str, type[Method]] = {
    kind.name: kind for kind in (MicaSqp, Portfolio, Mica, Ica, Sres, Smes, Saff, Ispaes)
}


def get_method(method: str | Method | type[Method]) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        return method()
    if not isinstance(method, str):
        raise TypeError(f"method must be a name, or a torchmica.Method such as Mica(countries=500), but got {method!r}")
    if method.lower() not in METHODS:
        raise ValueError(unknown("method", method, METHODS))
    return METHODS[method.lower()]()
