"""CUDA graphs, with stand-ins for torch's streams and graphs: one records operations, and replays only those."""

import contextlib
import random
import warnings
from types import SimpleNamespace

import pytest
import torch
from helpers import assert_same
from own_methods import Overshooting, Particles, Walk
from torch.utils._python_dispatch import TorchDispatchMode

from torchmica import Ica, MicaSqp, Problem, get_problem, minimize
from torchmica.driver import choice
from torchmica.driver.engines import capture

ICA = {"method": Ica(countries=12, empires=3), "max_cycles": 20}


@pytest.fixture
def cuda(monkeypatch):
    seen = SimpleNamespace(captures=0, replays=0, stream="main", mode=0, breaks=False)

    class Graph(TorchDispatchMode):
        def capture_begin(self, pool, capture_error_mode):
            assert seen.stream != "main"
            self.steps, seen.captures = [], seen.captures + 1
            self.__enter__()

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            self.steps.append((operation, args, kwargs or {}, operation(*args, **kwargs or {})))
            return self.steps[-1][-1]

        def capture_end(self):
            self.__exit__(None, None, None)
            if seen.breaks:
                raise RuntimeError("operation failed due to a previous error during capture")

        def replay(self):
            seen.replays += 1
            for operation, args, kwargs, old in self.steps:
                new = operation(*args, **kwargs)
                for kept, fresh in zip(old, new, strict=True) if isinstance(old, tuple | list) else [(old, new)]:
                    if kept.data_ptr() != fresh.data_ptr():
                        kept.detach().data.copy_(fresh)

    @contextlib.contextmanager
    def on_stream(stream):
        seen.stream = stream
        try:
            yield
        finally:
            seen.stream = "main"

    def set_mode(mode):
        seen.mode = mode
        warnings.warn(f"{capture.PROTOTYPE} feature and does not yet detect all synchronizing operations", stacklevel=1)

    stream = SimpleNamespace(wait_stream=lambda _: None)
    stand_ins = {"CUDAGraph": Graph, "stream": on_stream, "set_sync_debug_mode": set_mode}
    stand_ins |= {"Stream": lambda _: stream, "current_stream": lambda _: stream, "graph_pool_handle": tuple}
    for name, stand_in in (stand_ins | {"get_sync_debug_mode": lambda: seen.mode}).items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    monkeypatch.setattr(choice, "uses_core", lambda _: False)
    monkeypatch.setattr(choice, "is_cuda", lambda _: True)
    yield seen
    assert (seen.stream, seen.mode) == ("main", 0)


def same_as_eager(problem, **options):
    found, eager = (minimize(problem, seed=0, compile=mode, **options) for mode in ("auto", False))
    assert_same(found.archive, eager.archive)


@pytest.mark.parametrize("method", [Walk(), Particles(), Overshooting()], ids=lambda method: method.name)
def test_an_own_method_is_replayed_within_its_budget(cuda, method):
    settings = {"method": method, "runs": 3, "seed": 0, "max_evals": 3000}
    replayed, eager = (minimize(get_problem("g06"), compile=mode, **settings) for mode in ("auto", False))
    assert (cuda.captures, cuda.replays) == (1, eager.runs.cycles[1] - capture.REHEARSAL - 1)
    assert_same(replayed.archive, eager.archive)
    assert replayed.runs.nfev[1] == eager.runs.nfev[1]


def test_a_replay_equals_the_stage_and_compile_false_captures_nothing(cuda):
    same_as_eager(get_problem("g06"), **ICA)
    assert (cuda.captures, cuda.replays) == (1, 20 - capture.REHEARSAL)


def test_short_eras_are_not_captured_and_those_that_return_are_captured_once(cuda):
    problem = Problem(lambda x: x.square().sum(), [(-1, 2)] * 2, gradient="none")
    minimize(get_problem("g06"), max_cycles=18)
    assert cuda.captures == 0
    same_as_eager(problem, method=MicaSqp(), max_cycles=20 + 2 * 16)
    assert cuda.captures == 4  # two stages, at the first size and at that of both long eras


def counting(x, calls=[]):  # noqa: B006
    calls.append(1)
    return x.sum()


@pytest.mark.parametrize(
    "function",
    [counting, lambda x: x.sum() + random.random(), lambda x: x.sum() + torch.rand(())],
    ids=["count", "random", "rand"],
)
@pytest.mark.filterwarnings("ignore:torchmica uses finite")
def test_functions_with_effects_are_not_frozen(cuda, function):
    batched = lambda x: torch.stack([function(point) for point in x])  # noqa: E731
    with pytest.warns(RuntimeWarning, match="without CUDA graphs, which cannot replay"):
        minimize(batched, [(0, 1)] * 2, batched=True, gradient="none", **ICA)
    assert cuda.captures == 0


def test_a_failed_capture_is_told_once_and_loses_nothing(cuda):
    cuda.breaks = True
    with pytest.warns(RuntimeWarning, match="without CUDA graphs, because operation failed") as caught:
        same_as_eager(get_problem("g06"), **ICA)
    assert (len(caught), cuda.captures, cuda.replays) == (1, 1, 0)


def test_a_function_that_waits_is_named_and_never_captured(cuda):
    def waiting(x):
        if cuda.mode == "warn":
            warnings.warn(capture.WAITS, stacklevel=1)
        return x.sum()

    with pytest.warns(RuntimeWarning, match=r"line \d+ of .*test_capture.py waits for the GPU"):
        same_as_eager(Problem(waiting, [(0, 1)] * 2), **ICA)
    assert cuda.captures == 0
