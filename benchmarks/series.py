"""Synthetic series of masks like those of rat gliomas, made by two models other than ours.

Each has 81 × 61 pixels, a skull that the tumor may come to lie against, and outlines that jitter,
lose parts, and poke out of the skull's mask. The `FAMILIES` take turns by the seed. No series is
left out for its size or for how much it grows.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_erosion, distance_transform_edt, gaussian_filter, label
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

FAMILIES = ("Fisher–KPP", "front", "speeds up", "stalls", "satellites", "few pixels")
SCHEDULES = ([0, 2, 4], [0, 1, 2, 4], [0, 1, 2, 3, 4], [0, 2, 3, 4])  # the days of the scans
SHAPE = (81, 61)
FINE = 3  # the models' cells in a pixel
X, Y = (np.indices(np.multiply(SHAPE, FINE)) + 0.5) / FINE

Pace = Callable[[float, float], float]  # the front's speed on a day, at an area in pixels


class Series(NamedTuple):
    """The organ's mask and the tumor's, on the scans' pixels."""

    family: str
    organ: np.ndarray
    masks: dict[int, np.ndarray]  # by day: those up to day 4, and the one to be forecast


def series(seed: int) -> Series:
    """The first draw in which every scan shows some tumor."""
    random = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    while True:
        days = [*SCHEDULES[random.integers(len(SCHEDULES))], int(random.integers(6, 14))]
        middle = np.divide(SHAPE, 2)
        axes = middle * random.uniform(0.6, 0.95)
        skull = abs((X - middle[0]) / axes[0]) ** 2.5 + abs((Y - middle[1]) / axes[1]) ** 2.5 < 1
        centre = middle + random.uniform(0.1, 0.7) * axes * direction(random)
        radius = random.uniform(1.2, 2.5) if family == "few pixels" else random.uniform(3.2, 10)
        start = lesion(random, centre, radius)
        if family == "satellites":
            for _ in range(random.integers(1, 4)):
                place = centre + (radius + random.uniform(6, 18)) * direction(random)
                start |= lesion(random, place, random.uniform(1.2, 3))
        start &= skull
        if family == "Fisher–KPP":
            grown = fisher_kpp(random, skull, start, days)
        else:
            grown = front(random, skull, start, days, pace(random, family))
        masks = dict(zip(days, (segmented(random, tumor) for tumor in grown), strict=True))
        if all(mask.any() for mask in masks.values()):
            return Series(family, binary_erosion(skull, iterations=1)[1::FINE, 1::FINE], masks)


def direction(random: np.random.Generator) -> np.ndarray:
    """A unit vector at a random angle."""
    angle = random.uniform(0, 2 * np.pi)
    return np.array([np.cos(angle), np.sin(angle)])


def lesion(random: np.random.Generator, centre: np.ndarray, radius: float) -> np.ndarray:
    """A disc with an uneven outline."""
    roughness = min(0.7, radius / 4)
    return np.hypot(X - centre[0], Y - centre[1]) + roughness * field(random, 2.5) < radius


def pace(random: np.random.Generator, family: str) -> Pace:
    """The law of a front's speed.

    One that speeds up is in proportion to the radius, so that the area doubles every 2 to 6 days.
    One that stalls falls to a half between the days 2 and 6, and then to nothing. All others slow
    as the area nears a capacity, which may be far beyond the skull's.
    """
    speed = np.exp(random.uniform(np.log(0.3), np.log(1.6)))
    doubling = random.uniform(2, 6)
    halfway = random.uniform(2, 6)
    capacity = np.exp(random.uniform(np.log(1000), np.log(20_000)))
    if family == "speeds up":
        return lambda day, area: np.log(2) / (2 * doubling) * np.sqrt(area / np.pi)
    if family == "stalls":
        return lambda day, area: speed / (1 + np.exp(day - halfway))
    return lambda day, area: speed * max(1 - area / capacity, 0)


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


def front(random, skull, start, days, speed: Pace) -> Iterator[np.ndarray]:
    """The tumor on each day, as a level set of the arrival time. Its speed varies by day."""
    arrival = travel_times(np.where(skull, np.exp(0.3 * field(random, 4)), 1e6), start)
    travel = 0.0
    for day in range(days[-1] + 1):
        if day in days:
            yield arrival <= travel
        area = (arrival <= travel).sum() / FINE**2
        travel += speed(day + 0.5, area) * np.exp(0.25 * random.normal())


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
