from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.signal import savgol_coeffs

import kgfl_torch as kgfl
from kgfl_torch.data.dataset import dataset_of
from kgfl_torch.data.log import Blocks, Log
from kgfl_torch.data.windows import BORDER
from kgfl_torch.identification.sampling import Sampling, polynomial_weights


def log_of(values, u, dt, starts=(0,), t=None):
    return Log(values[:, None], u[:, None], t, dt, np.array(starts), np.ones(len(u), np.int8))


def growth_error(dt, halved=False, **sampling):
    """x' = x, so every window's rate should equal its mean."""
    t = np.arange(0, 30 * dt, dt)
    windows = Sampling(1, **sampling).windows(log_of(np.exp(t), 0 * t, dt))
    if halved:
        windows = windows.halve(lambda x: (x, x[..., None]))
    return (windows.rate(windows.x) / windows.mean(windows.x) - 1).abs().max().item()


@pytest.mark.parametrize(
    ("settings", "order"),
    [
        ({"scheme": "forward"}, 1),
        ({}, 2),
        ({"window": 8}, 2),
        ({"halved": True}, 4),
        ({"hold": "smooth", "reach": 3}, 6),
    ],
)
def test_order_of_convergence(settings, order):
    assert np.log2(growth_error(0.1, **settings) / growth_error(0.05, **settings)) == pytest.approx(
        order, abs=0.1
    )


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("delay", [0, 0.25, 2.5])
def test_a_chain_of_integrators_is_read_exactly_from_its_output(degree, delay):
    u = np.random.default_rng(degree).normal(size=40)
    signal = np.polynomial.Polynomial([0.0])
    derivatives, y = np.zeros(degree), []
    for k, value in enumerate(np.append(np.zeros(int(4 * delay)), u.repeat(4))[:160]):
        y += [derivatives[0]] * (k % 4 == 0)
        signal = np.polynomial.Polynomial([value]).integ(degree, k=list(derivatives[::-1]))
        derivatives = np.array([signal.deriv(j)(0.025) for j in range(degree)])
    windows = Sampling(1, (degree,), delay=delay).windows(log_of(np.array(y), u, 0.1))
    ones = torch.ones_like(windows.x[:, :1])
    torch.testing.assert_close(windows.rate(windows.x[:, -1:]), windows.driven(ones, windows.u[:, 0]))


@pytest.mark.parametrize("seed", range(20))
def test_no_window_reads_across_a_break(seed):
    generator = np.random.default_rng(seed)
    lengths = generator.integers(2, 80, 12)
    run = np.arange(12.0).repeat(lengths)
    sampling = Sampling(
        1,
        degrees=[(), (2,), (3,)][seed % 3],
        hold=["held", "smooth"][seed % 2],
        delay=generator.uniform(-1, 4),
        window=int(generator.integers(1, 25)),
        reach=3,
    )
    windows = sampling.windows(log_of(run, run, 1.0, lengths.cumsum() - lengths))
    for part in (windows, windows.take(slice(1, None, 3))):
        level = part.x[:, :1]
        means = part.mean(level)
        assert len(part) > 0
        assert part.rate(part.x).abs().max() < 1e-9
        torch.testing.assert_close(means, means.round())
        torch.testing.assert_close(part.driven(torch.ones_like(level), part.u[:, 0]), means)


def test_uneven_steps_are_weighed_by_their_length():
    t = np.random.default_rng(0).uniform(0.5, 1.5, 50).cumsum()
    windows = Sampling(1, window=5).windows(log_of(t**2, t, 1.0, t=t))
    torch.testing.assert_close(windows.rate(windows.x), windows.mean(torch.tensor(2 * t[:, None])))


def test_smoothing_weights_are_savitzky_and_golays():
    np.testing.assert_allclose(
        polynomial_weights(11, 4, 2), savgol_coeffs(11, 4, deriv=2, use="dot"), atol=1e-12
    )


def test_training_windows_share_no_interval_with_held_out_ones():
    log = replace(
        log_of(np.arange(200.0), np.zeros(200), 1.0), fold=(np.arange(200) // 20 % 5).astype(np.int8)
    )
    windows = Sampling(1, window=8).windows(log)
    folds = log.fold[windows.first.numpy()[:, None] + np.arange(9)]
    assert (folds[windows.fold == 0] == 0).all()
    assert (folds[windows.fold > 0] > 0).all()
    assert (windows.fold == BORDER).any()


@pytest.mark.parametrize("shape", [(1, 200_000), (1000, 200), (7, 9000)])
def test_chunks_cover_every_row_and_the_sample_is_bounded(shape):
    t = 0.01 * np.arange(np.prod(shape)).reshape(*shape, 1)
    data = kgfl.Trajectories(np.sin(t), np.cos(3 * t), dt=0.01)
    assert np.array_equal(np.concatenate([chunk.values for chunk in Blocks(data).chunks()]), data.x)
    sample = dataset_of(data).sample
    assert len(sample.u) <= 30_000
    assert np.bincount(sample.fold, minlength=5).min() > 0.1 * len(sample.u)
