import pytest
import torch
from scipy import stats

from torchmica.base.rng import Key, purpose

LIKE = torch.zeros((), dtype=torch.float64)


def draws_along(axis):
    """Draws [64, 4096] whose first axis changes one input of the generator."""
    key = Key.start(0, torch.arange(64))
    if axis == "runs":
        return key.uniform(0, LIKE, 4096)
    if axis == "positions":
        return key.uniform(0, LIKE, 4096, 64)[0].T
    if axis == "seeds":
        return torch.cat([Key.start(seed, torch.arange(1)).uniform(0, LIKE, 4096) for seed in range(64)])
    keys = [Key.start(0, torch.arange(1))]
    for _ in range(63):
        keys.append(keys[-1].next() if axis == "ticks" else keys[-1])
    uses = [purpose(f"use {i}" if axis == "purposes" else "use") for i in range(64)]
    return torch.cat([key.uniform(use, LIKE, 4096) for key, use in zip(keys, uses, strict=True)])


@pytest.mark.parametrize("axis", ["runs", "ticks", "purposes", "positions", "seeds"])
def test_uniform_and_independent(axis):
    draws = draws_along(axis)
    assert stats.kstest(draws.flatten(), "uniform").pvalue > 1e-3
    assert (torch.corrcoef(draws) - torch.eye(64)).abs().max() < 5 / 4096**0.5
    cells = (draws[::2] * 16).long() * 16 + (draws[1::2] * 16).long()
    assert stats.chisquare(cells.flatten().bincount(minlength=256)).pvalue > 1e-3


def test_a_run_draws_the_same_in_any_batch():
    whole, part = (
        Key.start(2**70, runs).next().uniform(7, LIKE, 3, 5) for runs in (torch.arange(9), torch.tensor([6]))
    )
    assert torch.equal(whole[6:7], part)


def test_float32_stays_inside_the_interval_and_normals_are_normal():
    key = Key.start(1, torch.arange(8))
    draws = key.uniform(0, LIKE.float(), 500_000)
    assert 0 < draws.min() <= draws.max() < 1
    assert stats.kstest(key.normal(0, LIKE, 5000).flatten(), "norm").pvalue > 1e-3
