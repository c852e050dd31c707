"""Synthetic series of masks like those of rat gliomas, made by two models other than ours.

Each has 61 × 41 pixels, a skull that the tumor comes to lie against, and outlines that jitter, lose
parts, and poke out of the skull's mask. Even seeds are Fisher–KPP in uneven tissue; odd seeds are a
front of uneven, unsteady speed that slows with the tumor's size.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_erosion, distance_transform_edt, gaussian_filter, label
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

SHAPE = (61, 41)
FINE = 3  # the models' cells in a pixel
X, Y = (np.indices(np.multiply(SHAPE, FINE)) + 0.5) / FINE


class Series(NamedTuple):
    """The organ's mask and the tumor's, on the scans' pixels."""

    organ: np.ndarray
    masks: dict[int, np.ndarray]  # by day: those up to day 4, and the one to be forecast


def series(seed: int) -> Series:
    """The first draw whose tumors have 30 to 700 pixels."""
    random = np.random.default_rng(seed)
    while True:
        days = [[0, 2, 4], [0, 1, 2, 4], [0, 1, 2, 3, 4], [0, 2, 3, 4]][random.integers(4)]
        days.append(int(random.integers(6, 14)))
        a = random.uniform(24, 28)
        b = random.uniform(15, 18)
        skull = abs((X - 30.5) / a) ** 2.5 + abs((Y - 20.5) / b) ** 2.5 < 1
        angle = random.uniform(0, 2 * np.pi)
        depth = random.uniform(0.35, 0.75)
        centre = 30.5 + depth * a * np.cos(angle), 20.5 + depth * b * np.sin(angle)
        gap = np.hypot(X - centre[0], Y - centre[1]) + 0.7 * field(random, 2.5)
        start = (gap < random.uniform(3.2, 7)) & skull
        grown = (front if seed % 2 else fisher_kpp)(random, skull, start, days)
        masks = dict(zip(days, (segmented(random, tumor) for tumor in grown), strict=True))
        sizes = [mask.sum() for mask in masks.values()]
        if min(sizes) >= 30 and max(sizes) <= 700 and sizes[-1] >= 2 * sizes[0]:
            return Series(binary_erosion(skull, iterations=1)[1::FINE, 1::FINE], masks)


def field(random: np.random.Generator, length: float) -> np.ndarray:
    """A Gaussian random field of mean 0 and variance 1, smooth over `length` pixels."""
    values = gaussian_filter(random.normal(size=X.shape), length * FINE, mode="wrap")
    return (values - values.mean()) / values.std()


def fisher_kpp(random, skull, start, days) -> Iterator[np.ndarray]:
    """The tumor c > level on each day, for c_t = ∇·(D ∇c) + ρ c (1 − c) by forward Euler."""
    speed = random.uniform(0.5, 1.4)
    width = random.uniform(0.4, 1.0)
    D = skull * speed * width / 2 * np.exp(0.6 * field(random, 4))
    rate = speed / width / 2 * np.exp(0.2 * field(random, 6))
    level = random.uniform(0.25, 0.5)
    faces = np.minimum(D[1:], D[:-1]) * FINE**2, np.minimum(D[:, 1:], D[:, :-1]) * FINE**2
    c = start.astype(float)
    steps = int(5 * D.max() * FINE**2) + 20
    for day in range(-1, days[-1] + 1):
        if day in days:
            yield c > level
        for _ in range(steps):
            across = faces[0] * np.diff(c, axis=0)
            up = faces[1] * np.diff(c, axis=1)
            change = np.diff(across, axis=0, prepend=0, append=0) + rate * c * (1 - c)
            c = c + (change + np.diff(up, axis=1, prepend=0, append=0)) / steps


def front(random, skull, start, days) -> Iterator[np.ndarray]:
    """The tumor on each day, as a level set of the arrival time. It slows as it grows."""
    arrival = travel_times(np.where(skull, np.exp(0.3 * field(random, 4)), 1e6), start)
    speed = random.uniform(0.6, 1.6)
    capacity = random.uniform(700, 2500)
    travel = 0.0
    for day in range(days[-1] + 1):
        if day in days:
            yield arrival <= travel
        size = (arrival <= travel).sum() / FINE**2
        travel += speed * np.exp(0.25 * random.normal()) * max(1 - size / capacity, 0)


def travel_times(slowness: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Along paths with sixteen directions. The image's rim is slow, so none wraps around it."""
    numbers = np.arange(X.size).reshape(X.shape)
    slowness = slowness.ravel()
    steps = [
        (i, j) for i in range(3) for j in range(-2, 3) if np.gcd(i, j) == 1 and (i, j) > (0, 0)
    ]
    a = np.tile(numbers.ravel(), len(steps))
    b = np.concatenate([np.roll(numbers, step, axis=(0, 1)).ravel() for step in steps])
    costs = np.repeat(np.hypot(*np.transpose(steps)), X.size) * (slowness[a] + slowness[b]) / 2
    times = dijkstra(coo_array((costs, (a, b))), False, numbers[start], min_only=True)
    return times.reshape(X.shape) / FINE


def segmented(random: np.random.Generator, tumor: np.ndarray) -> np.ndarray:
    """A tumor as a scan shows it: with a noisy outline, at times a missed part, and no specks."""
    distance = (distance_transform_edt(tumor) - distance_transform_edt(~tumor)) / FINE
    distance += 0.7 * field(random, 1.8) + 0.25 * random.normal()
    if random.random() < 0.3:  # a part is missed
        x, y = random.choice(np.argwhere(abs(distance) < 0.3)) / FINE
        distance[np.hypot(X - x, Y - y) < random.uniform(1.5, 3.5)] = -1
    pieces = label(distance[1::FINE, 1::FINE] > 0)[0]
    return (pieces > 0) & (np.bincount(pieces.ravel())[pieces] > 3)
