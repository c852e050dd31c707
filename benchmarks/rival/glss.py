"""GLSS from the Cassini oval, on a quadrant: finite differences with explicit stabilized steps.

The mobility is degenerate, so no operator with constant coefficients resembles it. The steps are
Runge–Kutta–Chebyshev's of second order, in C, and only where there is tumor. The nutrient is a
short cosine series on the whole quadrant.
"""

import ctypes
import hashlib
import subprocess
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .steps import ramped_steps

WINDOW = 6.0  # u is held on [0, WINDOW]²
_SIDE = 12.5
_END = 7.0
_EPSILON = 0.02
_TENSION = 0.1
_CHEMOTAXIS = 5.0
_TRANSPORT = 0.03
_PROLIFERATION = 0.5
_CONSUMPTION = 2.0
_GHOSTS = 3
_MODES = 96


def compiled_step(real: type, folder: Path) -> Callable[..., None]:
    """The function of rkc.c. It is compiled into a folder, once."""
    source = Path(__file__).with_name("rkc.c")
    name = "float" if real == np.float32 else "double"
    library = folder / f"rkc_{name}_{hashlib.sha1(source.read_bytes()).hexdigest()[:10]}.so"
    if not library.exists():
        flags = f"-O3 -march=native -shared -fPIC -DREAL={name}".split()
        subprocess.run(["gcc", *flags, source, "-o", library], check=True)
    return ctypes.CDLL(str(library.resolve())).step


def chebyshev(stages: int, tau: float, damping: float = 2 / 13) -> np.ndarray:
    """For each stage: the weights of the last change, the one before, F and F₀; and the time."""
    x = 1 + damping / stages**2
    T, dT, ddT = np.zeros((3, stages + 1))
    T[:2] = 1, x
    dT[1] = 1
    for j in range(2, stages + 1):
        T[j] = 2 * x * T[j - 1] - T[j - 2]
        dT[j] = 2 * x * dT[j - 1] - dT[j - 2] + 2 * T[j - 1]
        ddT[j] = 2 * x * ddT[j - 1] - ddT[j - 2] + 4 * dT[j - 1]
    b = np.r_[[ddT[2] / dT[2] ** 2] * 2, ddT[2:] / dT[2:] ** 2]
    span = tau * dT[-1] / ddT[-1]
    now = 2 * span * b[2:] / b[1:-1]
    table = np.zeros((stages, 5))
    table[0, 2] = b[1] * span
    table[:, 4] = (span * b * dT)[:-1]
    table[1:, :4] = np.c_[x * now / span, -b[2:] / b[:-2], now, ((b * T)[1:-1] - 1) * now]
    return table


class Nutrient:
    """φ = σ − λu solves Δφ = C(1 + u)σ/2. It is smooth, so a few cosines do."""

    def __init__(self, centres: np.ndarray, real: type) -> None:
        k = np.pi / _SIDE * (np.arange(_MODES) + 0.5)
        self._basis = (np.sqrt(2 / _SIDE) * np.cos(np.outer(centres, k))).astype(real)
        self._k2 = np.add.outer(k * k, k * k).astype(real)
        self._weight = float(_CONSUMPTION / 2 * (centres[1] - centres[0]) ** 2)
        self._series, self._change = np.zeros((2, _MODES, _MODES), real)

    def solve(self, v: np.ndarray, ratio: float) -> tuple[np.ndarray, np.ndarray]:
        """φ and its last change, for v = 1 + u, by conjugate gradients from an extrapolant."""
        X = self._basis[: v.shape[0]]
        Y = self._basis[: v.shape[1]]
        uptake = self._weight * v
        a = self._series + ratio * self._change
        r = -self._k2 * a - X.T @ (uptake * (X @ a @ Y.T + (1 + _TRANSPORT * v))) @ Y
        p = 0
        old = 1.0
        while (size := float(np.vdot(r, z := r / (self._k2 + 0.3)))) > 1e-8:
            p = z + size / old * p
            old = size
            q = self._k2 * p + X.T @ (uptake * (X @ p @ Y.T)) @ Y
            alpha = size / float(np.vdot(p, q))
            a += alpha * p
            r -= alpha * q
        self._change = (a - self._series) * self._series.any()
        self._series = a
        return X @ a @ Y.T + (1 + _TRANSPORT), X @ self._change @ Y.T


def oval(h: float) -> np.ndarray:
    """1 + u at first, with rows along x. It is far steeper than ε, so each cell takes its mean."""
    rows = int(1.3 / h)
    columns = int(3.1 / h)
    y, x = np.ix_(*(h / 6 * (np.arange(6 * count) + 0.5) for count in (rows, columns)))
    level = ((x * x + y * y + 4) ** 2 - 16 * x * x - 2.05**4) / 2.05**2
    profile = 1 - np.tanh(level / (2**0.5 * _EPSILON))
    return profile.reshape(rows, 6, columns, 6).mean(axis=(1, 3))


def solve(cells: int, step: float, real: type, folder: Path) -> np.ndarray:
    """u at the end, at the centres of so many cells along each axis of the window."""
    h = WINDOW / cells
    G = _GHOSTS
    width = cells + 2 * G + 8
    start, phi, rate, v, *_ = arrays = np.zeros((8, width, width), real)
    first = oval(h)
    v[G : G + first.shape[0], G : G + first.shape[1]] = first
    stiffness = _TENSION * _EPSILON / h**2
    well = _TENSION / _EPSILON
    k = np.array([stiffness, well, _CHEMOTAXIS, _TRANSPORT, _PROLIFERATION, 1 / (8 * h * h)])
    nutrient = Nutrient(h * (np.arange(cells) + 0.5), real)
    advance = compiled_step(real, folder)
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
    tables = {}
    before = np.inf
    last = 0.0
    for tau in ramped_steps(_END, step, 1e-6 / step):
        # Each row reaches six cells beyond any tumor in the rows near it, in whole vectors.
        tumor = v[G:, G:] > 1e-4
        ends = np.where(tumor.any(axis=1), width - G - tumor[:, ::-1].argmax(axis=1), 0)
        ends = np.lib.stride_tricks.sliding_window_view(np.pad(ends, 6), 13).max(axis=1)
        reach = np.r_[[0] * G, (ends + 13) // 8].astype(np.int32)
        rows = np.flatnonzero(ends)[-1] + 1
        columns = 8 * reach.max()
        if max(rows, columns) > cells:
            raise SystemExit("the tumor has reached the edge of the window")
        box = np.s_[G : G + rows, G : G + columns]
        phi[box], change = nutrient.solve(v[box], last / before)
        before = last or np.inf
        rate[box] = change / before
        last = tau

        top = float(v.max())
        spectral_radius = 4 * top**2 / h**2 * (12.1 * stiffness + well * (3 * (top - 1) ** 2 - 1))
        stages = 2 + int(np.sqrt(tau * spectral_radius / 0.653))
        if (stages, tau) not in tables:
            tables[stages, tau] = chebyshev(stages, tau)
        start[:] = v
        table = tables[stages, tau].ctypes
        advance(stages, table, int(G + rows), width, reach.ctypes, k.ctypes, *pointers)
        if not np.isfinite(v[G, G]):
            raise SystemExit("the run blew up: take a shorter step")
    return v[G : G + cells, G : G + cells].T - 1
