"""A rough forecast of a run: the tumor as one disc or ball with a sharp interface."""

import math
from dataclasses import dataclass

import numpy as np

from ..parameters import AXES, Box, GLSSParameters, HKNZParameters, ModelParameters
from ..shapes import Shape
from ..support.data import Array, Grid
from ..support.errors import InputError

_TERMS = ("source", "psi", "growth")
_TENSION = 2 * math.sqrt(2) / 3  # of the double well's interface, for β = 1
_SAMPLES = {2: 96, 3: 24}
_STEPS = 100
_SATURATED = 3.0  # the exponent at which a ripple is no longer small


@dataclass(frozen=True)
class Motion:
    """Lengths in units of ε.

    Attributes:
        radius: the larger of the first and the last.
        moved: the distance that the outline moves, but at least a half.
        round: whether it does so mainly by growing, rather than by changing its shape.
        drive: the chemical potential that it takes to hold a facet back, in units of β/ε.
        haste: the same for its whole motion, with the change of shape.
        rounding: how far surface tension relaxes a ripple cos 4θ during the run, up to 1.
        response: the ripple that a tension with such a term builds up, which chemotaxis amplifies.
    """

    radius: float
    moved: float
    round: bool
    drive: float
    haste: float
    rounding: float
    response: float


def motion_of(
    p: ModelParameters, domain: Box | Grid, initial: Shape, nutrient: float, end: float
) -> Motion | None:
    """The forecast, or None for a model whose terms are not the built-in ones."""
    if any(getattr(p, term, None) is not None for term in _TERMS) or callable(
        getattr(p, "mobility", None)
    ):
        return None
    dimension, eps, (lower, upper) = domain.dimension, p.epsilon, bounds(domain)
    mirrored = [isinstance(domain, Box) and axis in domain.symmetry for axis in AXES[:dimension]]
    outer = float(((upper - lower) / np.where(mirrored, 1, 2)).prod() ** (1 / dimension))
    if not isinstance(p, GLSSParameters | HKNZParameters):
        return None
    first, roughness = _first_shape(initial, lower, upper, mirrored, eps)
    if isinstance(p, GLSSParameters):
        last, beta = _glss_radius(p, first, outer, dimension, end), p.surface_tension
        uptake = p.consumption * _glss_nutrient(p, first, outer, dimension) / first
        unrest = 2 * p.mobility * p.chemotaxis * uptake * end  # what drives a ripple cos 4θ
    else:
        # The uptake, the diffusion and the nutrient's amount each bound the growth.
        uptake, diffusion = math.sqrt(2) * p.proliferation, math.sqrt(p.diffusivity / end)
        diffusion += math.sqrt(p.diffusivity * p.vascular_supply)
        amount = nutrient + p.vascular_supply * p.boundary_nutrient * end
        most = (first**dimension + amount / 2 * outer**dimension) ** (1 / dimension)
        last, beta, unrest = min(first + end * nutrient * min(uptake, diffusion), most), 1.0, 0.0
    beta *= p.mobility  # only their product acts on the outline
    radius, grown = max(first, last), abs(last - first)
    # The mobilities of the two sides add up to 2 in both models. A facet is about √(Rε) long.
    drive = max(grown, eps) / end * math.sqrt(radius * eps) / 2 * eps / beta
    tension = beta * (math.pi / 2 if getattr(p, "potential", "") == "obstacle" else _TENSION)
    rounding = 30 * _TENSION * beta * end / radius**3
    damping = 6 * (3 + dimension) * tension * end / first**3
    exponent = min(unrest - damping, _SATURATED) or 1e-9
    response = damping * math.expm1(exponent) / exponent
    reshaped = min(roughness * max(response, min(unrest, 1.0)), 3 * first)
    moved = max((grown + reshaped) / eps, 0.5)
    haste, round = drive * max(moved * eps, eps) / max(grown, eps), reshaped <= grown
    return Motion(radius / eps, moved, round, drive, haste, min(rounding, 1.0), response)


def bounds(domain: Box | Grid) -> Array:
    if isinstance(domain, Box):
        return np.array([domain.lower, domain.upper])
    return np.array([domain.points.min(axis=0), domain.points.max(axis=0)])


def _glss_radius(p: GLSSParameters, radius: float, outer: float, d: int, end: float) -> float:
    for _ in range(_STEPS):
        speed = p.proliferation * _glss_nutrient(p, radius, outer, d) - p.apoptosis * radius / d
        radius = min(max(radius + end / _STEPS * speed, p.epsilon), max(outer, radius))
    return radius


def _glss_nutrient(p: GLSSParameters, radius: float, outer: float, d: int) -> float:
    """The integral of σ over the tumor, per area of the interface."""
    depth = radius / math.sqrt(d * d + p.consumption * radius * radius)
    ratio = max(outer / radius, 1.0)
    resistance = radius * (math.log(ratio) if d == 2 else 1 - 1 / ratio) / p.diffusivity
    if p.vascular_supply:
        resistance = min(resistance, 1 / math.sqrt(p.vascular_supply * p.diffusivity))
    sigma = p.boundary_nutrient + 2 * p.active_transport
    return depth * sigma / (1 + p.consumption * depth * resistance)


def _first_shape(
    shape: Shape, lower: Array, upper: Array, mirrored: list[bool], epsilon: float
) -> tuple[float, float]:
    """The radius of the ball with the same volume for its area, or 10ε; and the roughness."""
    dimension, seeds, corner = len(lower), shape.seeds(len(lower)), lower
    if len(seeds):
        margin = 0.1 * np.ptp(seeds, axis=0) + 4 * epsilon
        # A tumor that lies against a face reaches beyond its interface.
        reach = margin + np.ptp(seeds, axis=0).max() / 2
        near = np.clip([seeds.min(axis=0) - reach, seeds.max(axis=0) + reach], lower, upper)
        lower, upper = near if (near[1] > near[0]).all() else (lower, upper)
    count = _SAMPLES[dimension]
    spacing = (upper - lower) / count
    points = lower + (np.indices([count] * dimension).reshape(dimension, -1).T + 0.5) * spacing
    try:
        inside = shape.profile(points, epsilon).reshape([count] * dimension) > 0
    except InputError:  # A Firedrake function has no values in the holes of its mesh.
        return 10 * epsilon, 0.0
    crossings = [np.diff(inside, axis=axis).sum() for axis in range(dimension)]
    area = (crossings / spacing).sum() / (4 / np.pi if dimension == 2 else 1.5)
    if not area:
        return 10 * epsilon, 0.0
    radius = max(float(dimension * inside.sum() / area), 3 * epsilon)
    for axis in np.flatnonzero(mirrored & (lower == corner)).tolist():
        inside = np.concatenate([np.flip(inside, axis), inside], axis)
    return radius, _roughness(inside, spacing)


def _roughness(inside: Array, spacing: Array) -> float:
    """How far the roundest of the large pieces is from a ball, as a root mean square.

    The fit finds the whole ball, however walls have cut it.
    """
    from scipy.ndimage import label

    pieces, found = label(inside)[0], []
    sizes = np.bincount(pieces[inside])
    for number in np.flatnonzero(sizes >= sizes.max() / 4)[:16]:
        steps = enumerate(np.eye(inside.ndim) / 2)
        x = np.concatenate([np.argwhere(np.diff(pieces == number, axis=i)) + s for i, s in steps])
        x = (x - x.mean(axis=0)) * spacing
        centre = np.linalg.lstsq(np.column_stack([2 * x, np.ones(len(x))]), (x * x).sum(axis=1))[0]
        found.append(np.linalg.norm(x - centre[:-1], axis=1).std())
    return float(max(min(found) - spacing.max() / 2, 0.0))
