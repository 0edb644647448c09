"""Slow, plain references that share no code with the package."""

import math

import numpy as np
import torch


def randn(*shape, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype)


def random_trajectory(*shape):
    """Points within ±π. The last length is the number of axes."""
    return (2 * torch.rand(shape, dtype=torch.float64) - 1) * math.pi


def relative_error(found, expected):
    found, expected = (np.asarray(torch.as_tensor(v).numpy(force=True)) for v in (found, expected))
    assert found.shape == expected.shape
    return np.linalg.norm(found.astype(complex) - expected) / np.linalg.norm(expected + 0j)


def dft_matrix(shape, trajectory):
    """The (sample, pixel) matrix of the documented convention. Autograd passes through it."""
    pixels = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
    phases = trajectory.reshape(-1, len(shape)).double() @ torch.from_numpy(pixels).double().T
    return torch.exp(-1j * phases) / math.sqrt(len(pixels))


def centred_fft(x, ndim):
    axes = tuple(range(-ndim, 0))
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


def difference_matrix(shape, periodic=False):
    """First differences along each axis, stacked. Rows across an open border are zero."""
    blocks = []
    for axis, n in enumerate(shape):
        step = np.roll(np.eye(n), 1, 1) - np.eye(n)
        step[-1] *= periodic
        before, after = np.eye(math.prod(shape[:axis])), np.eye(math.prod(shape[axis + 1 :]))
        blocks.append(np.kron(np.kron(before, step), after))
    return np.vstack(blocks)


def dense(operator):
    """The matrix of an operator, a column for each unit vector."""
    units = torch.eye(math.prod(operator.in_shape), dtype=torch.complex128)
    columns = [operator(unit.reshape(operator.in_shape)).flatten() for unit in units]
    return torch.stack(columns, 1).numpy(force=True)


def check_operator(operator, tolerance=1e-7):
    """Assert the declared shapes, the adjoint, the Gram form, batching and the norm bound."""
    x, y = randn(*operator.in_shape), randn(*operator.out_shape)
    kept = x.clone(), y.clone()
    forward, backward = operator(x), operator.H(y)
    assert (forward.shape, backward.shape) == (y.shape, x.shape)
    mismatch = (y.conj() * forward).sum().real - (backward.conj() * x).sum().real
    assert abs(mismatch) <= tolerance * forward.norm() * y.norm()
    assert relative_error(operator.gram(x), operator.H(forward)) <= tolerance
    assert relative_error(operator(torch.stack([2 * x, x]))[1], forward) <= tolerance
    assert torch.equal(x, kept[0]) and torch.equal(y, kept[1])
    if operator.norm_bound is not None:
        assert forward.norm() <= operator.norm_bound * x.norm() * (1 + 1e-6)


def check_gradients(loss, *tensors):
    """Compare autograd with a central difference along a random direction of each tensor."""
    loss().backward()
    for tensor in tensors:
        step = 1e-6 * torch.randn_like(tensor)
        with torch.no_grad():
            tensor += step
            above = loss()
            tensor -= 2 * step
            below = loss()
            tensor += step
        slope = float((tensor.grad.conj() * step).real.sum())
        assert math.isclose(slope, float(above - below) / 2, rel_tol=1e-4)


def nerve_matrix(count, dt):
    """From slew rates in T/m/s to the share of an MR750's nerve threshold (IEC 60601-2-33)."""
    lag = np.arange(count)[:, None] - np.arange(count)
    return np.tril(dt * 334e-6 / (23.4 / 0.333) / (334e-6 + (abs(lag) + 0.5) * dt) ** 2)
