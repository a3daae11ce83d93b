"""The core's set-up hears of a deadline."""

import pytest
from helpers import compiled

from torchmica.base.system.cancellation import Cancelled, cancelled_when
from torchmica.tape.nodes import Op, Tape

pytestmark = pytest.mark.kernels


def test_a_long_set_up_is_cancelled():
    """The tape is short, but its Hessian is dense, so the set-up lasts for many polls."""
    n, tape = 3500, Tape()
    total = sum(tape.add(Op.VARIABLE, j) for j in range(n))
    with cancelled_when(lambda: True), pytest.raises(Cancelled):
        compiled(tape, [total * total], n)
