"""The forecast's uncertainty: runs with rates drawn from their law, and the noise of an outline."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_propagation, gaussian_filter
from scipy.stats import norm

from ...shapes.scales import ball_radius
from ...support.data import Array
from ...support.errors import StepFailure
from .intervals import Engine
from .posterior import Posterior
from .rates import SPEED, Rates
from .region import Canvas

MEMBERS, LEVEL = 16, 0.9

_DRAWS, _PIXELS = 24, 2e7  # outlines drawn for each run, or as many as have that many pixels
_DRIFT = 0.18  # of the logarithm of the coming speed, even if all before was steady
_UNEVEN = 0.15  # the share of the way by which a part of the outline is ahead or behind


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Each pixel's probability, the volume of each draw, and each run's volume over the days."""

    probability: Array
    volumes: Array
    days: Array
    courses: Array
    failures: int

    @property
    def interval(self) -> tuple[float, float]:
        low, high = np.quantile(self.volumes, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
        return float(low), float(high)


def ensemble(
    engine: Engine,
    canvas: Canvas,
    rates: Rates,
    names: list[str],
    posterior: Posterior,
    report: Callable[[int], None],
) -> Ensemble:
    """The draws are the same on each call, so that two schedules are compared pair by pair.

    `names` are those of the posterior's logarithms. A rate that it lacks has its prior.
    """
    scan, random = len(canvas.scans) - 1, np.random.default_rng(0)
    counts, volumes, courses, days = np.zeros(canvas.values.shape), [], [], []
    draws = int(np.clip(_PIXELS / counts.size, 2, _DRAWS))
    further = [name for name in rates.names if name not in names]
    for member, (logarithms, offset) in enumerate(_members(posterior, names), start=1):
        unseen = [
            rates.spread[rates.names.index(name)] * _quantiles(n)[member - 1]
            for n, name in enumerate(further, start=100)
        ]
        values = rates.values(np.append(logarithms, unseen), names + further)
        try:
            course = []
            for day, u in engine.steps(scan, values, offset):
                course.append((day, engine.volume(u)))
        except StepFailure:
            continue
        days, sizes = np.array(course).T
        courses.append(sizes)
        radii = [ball_radius(size, counts.ndim) for size in sizes[[0, -1]]]
        spread = math.hypot(posterior.jitter, _UNEVEN * (radii[1] - radii[0]))
        distance = _distance(engine, canvas, u)
        for _ in range(draws):
            noise = spread * _smooth_noise(random, canvas, max(radii) / 4)
            noisy = (distance + noise + posterior.offset * random.normal() > 0) & canvas.values
            tumor = binary_propagation(noisy & (distance > 0), mask=noisy)  # nothing jumps a wall
            counts += tumor
            volumes.append(canvas.volume(tumor))
        report(member)
    if len(courses) < MEMBERS // 2:
        raise StepFailure("most runs of the ensemble failed")
    probability = (counts / len(volumes)).astype(np.float32)
    return Ensemble(
        probability, np.array(volumes), np.array(days), np.array(courses), MEMBERS - len(courses)
    )


def _quantiles(seed: int) -> Array:
    """Those of the normal law, scaled to variance 1, in an order of their own for each seed."""
    values = norm.ppf((np.arange(MEMBERS) + 0.5) / MEMBERS)
    return np.random.default_rng(seed).permutation(values / values.std())


def _members(posterior: Posterior, names: list[str]) -> list[tuple[Array, float]]:
    """Logarithms, and offsets of the last outline. Their sample covariance is the law's."""
    drift = _DRIFT**2 + posterior.unsteadiness**2
    covariance = posterior.covariance + np.diag([drift * (name == SPEED) for name in names])
    normal = np.array([_quantiles(seed) for seed in range(len(names) + 1)])
    left, _, right = np.linalg.svd(normal, full_matrices=False)
    normal = math.sqrt(MEMBERS) * left @ right  # the nearest rows that are orthogonal
    logarithms = posterior.mean + (np.linalg.cholesky(covariance) @ normal[:-1]).T
    return list(zip(logarithms, posterior.offset * normal[-1], strict=True))


def _distance(engine: Engine, canvas: Canvas, u: Array) -> Array:
    values = canvas.u(engine.snapshot(u))
    known, distance = ~np.isnan(values), np.full(values.shape, -np.inf)
    distance[known] = engine.distance(u, canvas.points(np.argwhere(known)), values[known])
    return distance


def _smooth_noise(random: np.random.Generator, canvas: Canvas, length: float) -> Array:
    """A field of variance 1 that changes over that length. It is made on a coarser lattice."""
    strides = np.maximum(length / canvas.sizes // 3, 1).astype(int)
    widths, shape = np.maximum(length / canvas.sizes / strides, 0.5), canvas.values.shape
    noise = gaussian_filter(random.normal(size=shape // strides + 1), widths, mode="wrap")
    noise *= math.sqrt((2 * math.sqrt(math.pi) * widths).prod())
    return np.asarray(
        noise[np.ix_(*(np.arange(n) // s for n, s in zip(shape, strides, strict=True)))]
    )
