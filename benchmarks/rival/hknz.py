"""HKNZ as a cosine series, with stabilized semi-implicit BDF2: four transforms a step, no solver.

ψ′(u) is split into Su, which is taken at the new time, and the rest, which is extrapolated.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .steps import ramped_steps

Transform = Callable[[np.ndarray], np.ndarray]

_SHIFT = 1.5  # S, which makes long steps stable
_PROLIFERATION = 3.0
_REGULARIZATION = 0.01
_FFT_FROM = 400  # cells along an axis, below which a product of matrices is as quick


class Balls(NamedTuple):
    """Round tumors in the box [−side, side] along each axis, with σ = 1 at first.

    The growth is p(u) = p₀ max(1 − u² − θ, 0), with the `cutoff` θ.
    """

    epsilon: float
    end: float
    centres: Sequence[Sequence[float]]
    radii: Sequence[float]
    side: float = 1.0
    cutoff: float = 0.0


def transforms(shape: Sequence[int], real: type) -> tuple[Transform, Transform]:
    """The orthonormal DCT-II along all axes, and its inverse."""
    if max(shape) >= _FFT_FROM:
        from scipy.fft import dctn, idctn

        return partial(dctn, norm="ortho"), partial(idctn, norm="ortho")

    def along_each_axis(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
        for matrix in matrices:  # each product moves the first axis to the end
            values = values.reshape(len(matrix), -1).T @ matrix
        return values.reshape(shape)

    matrices = []
    for n in shape:
        matrix = np.cos(np.pi / n * np.outer(np.arange(n), np.arange(n) + 0.5)) * np.sqrt(2 / n)
        matrix[0] /= np.sqrt(2)
        matrices.append(matrix.astype(real))
    transposed = [matrix.T.copy() for matrix in matrices]
    return partial(along_each_axis, transposed), partial(along_each_axis, matrices)


def solve(case: Balls, cells: int, step: float, real: type) -> np.ndarray:
    """u at the end, at the centres of so many cells along each axis."""
    epsilon = case.epsilon
    h = 2 * case.side / cells
    shape = [cells] * len(case.centres[0])
    x = np.ix_(*(h * (np.arange(n) + 0.5) - case.side for n in shape))
    k2 = sum(np.ix_(*(((np.pi * np.arange(n) / (n * h)) ** 2).astype(real) for n in shape)))
    forward, back = transforms(shape, real)

    u = np.full(shape, len(case.radii) - 1.0)
    for centre, radius in zip(case.centres, case.radii, strict=True):
        distance = np.sqrt(sum((xi - ci) ** 2 for xi, ci in zip(x, centre, strict=True)))
        u += np.tanh((radius - distance) / (2**0.5 * epsilon))
    u = u.astype(real)

    # Capitals are coefficients of the series, DRIVE is σ − s w, and dU is the last change of U.
    linear = epsilon * k2 + _SHIFT / epsilon
    U = forward(u)
    SIGMA = forward(np.ones_like(u))
    DRIVE = SIGMA - _REGULARIZATION * (linear * U + forward(u * (u * u - 1 - _SHIFT) / epsilon))
    dU, dSIGMA, dDRIVE = np.zeros((3, *shape), real)
    last = np.inf
    factored = None
    for tau in ramped_steps(case.end, step):
        ratio = tau / last
        last = tau
        carry = ratio * ratio / (1 + 2 * ratio)
        weight = tau * (1 + ratio) / (1 + 2 * ratio)
        if weight != factored:
            factored = weight
            diffuse = weight * k2
            for_u = 1 / (1 + diffuse * linear)
            for_sigma = 1 / (1 + diffuse)

        u = back(U + ratio * dU)
        drive = back(DRIVE + ratio * dDRIVE)
        well = (1 - case.cutoff) - u * u
        drive *= np.maximum(well, 0)
        well += _SHIFT + case.cutoff
        well *= u
        FORCE = forward(well)
        FORCE *= -1 / epsilon
        GROWTH = forward(drive)
        GROWTH *= weight * _PROLIFERATION / epsilon

        dU = (carry * dU + GROWTH - diffuse * (linear * U + FORCE)) * for_u
        dSIGMA = (carry * dSIGMA - GROWTH - diffuse * SIGMA) * for_sigma
        U += dU
        SIGMA += dSIGMA
        dDRIVE = SIGMA - _REGULARIZATION * (linear * U + FORCE) - DRIVE
        DRIVE += dDRIVE
    return back(U)
