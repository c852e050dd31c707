"""Seeded random discs and balls, and their error against the radial solution."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np
import radial
from ufl import max_value

from tumor_firedrake import GLSS, HKNZ, Balls, Box, Simulation, TimeStepping
from tumor_firedrake.accuracy.outlines import outline

KINDS = ("smooth", "obstacle", "hknz", "smooth")
SATURATION = 0.5


def saturating_source(u, sigma, proliferation, apoptosis):
    return (proliferation * sigma / (1 + SATURATION * sigma) - apoptosis) * (1 + u)


def own_growth(u, proliferation):
    return proliferation * max_value(1 - u * u, 0)


@dataclass(frozen=True)
class Tumor:
    """A disc or ball at the corner of a quadrant or octant. `own` has a function as a term."""

    kind: str
    parameters: GLSS | HKNZ
    own: bool
    dimension: int
    radius: float
    side: float
    end: float

    @property
    def model(self):
        if not self.own:
            return self.parameters
        term = {"growth": own_growth} if self.kind == "hknz" else {"source": saturating_source}
        return replace(self.parameters, **term)

    def box(self, cells=8):
        d = self.dimension
        return Box([0] * d, [self.side] * d, [cells] * d, symmetry=list("xyz"[:d]))

    def simulation(self, **options):
        ball = Balls([[0] * self.dimension], [self.radius])
        time = TimeStepping(step=1e-4 * self.end, end=self.end)
        return Simulation(self.model, self.box(), ball, time, **options)

    def case(self):
        """The tables of its case file, which cannot hold a function."""
        p = self.parameters
        parameters = {name: getattr(p, name) for name in p.positive + p.non_negative}
        return {
            "model": "hknz" if self.kind == "hknz" else "glss",
            "accuracy": "standard",
            "parameters": parameters | ({} if self.kind == "hknz" else {"potential": self.kind}),
            "domain": asdict(self.box()),
            "initial": {
                "shape": "balls",
                "centers": [[0] * self.dimension],
                "radii": [self.radius],
            },
            "time": {"step": 1e-4 * self.end, "end": self.end},
        }

    def truth(self, steps=320):
        """The radius at the end, and the amplitude of the cos 4θ that is due to the box."""
        glss = self.kind != "hknz"
        outer = self.side * (radial.SUPPLYING if glss else radial.HOLDING)[self.dimension]
        return radial.solve(
            self.parameters,
            self.radius,
            outer,
            self.end,
            dim=self.dimension,
            square=glss and self.dimension == 2,
            steps=steps,
            saturation=SATURATION * (glss and self.own),
        )

    def error(self, snapshot, truth):
        """The outline's largest distance from the true one."""
        radius, lobes = truth
        points = outline(snapshot)
        points = points[np.linalg.norm(points, axis=1) > radius / 2]  # not a hollow core's
        angles = np.arctan2(points[:, 1], points[:, 0])
        return abs(np.linalg.norm(points, axis=1) - radius - lobes * np.cos(4 * angles)).max()

    def moved(self, truth):
        """The distance that the aims refer to."""
        return max(abs(truth[0] - self.radius), self.parameters.epsilon / 2)


def draw(seed):
    """The kinds take turns. Every seventh is a ball, and half have a term of their own."""
    generator = np.random.default_rng(seed)

    def between(low, high):
        return float(f"{math.exp(generator.uniform(math.log(low), math.log(high))):.3g}")

    kind = KINDS[seed % len(KINDS)]
    dimension = 3 if seed % 7 == 6 else 2
    epsilon = between(0.015, 0.05)
    radius = epsilon * (between(12, 60) if dimension == 2 else between(8, 14))
    distance = min(epsilon * between(0.7, 40 if dimension == 2 else 4), radius)
    side = (radius + distance) * between(3 if dimension == 2 else 4, 12)
    if kind == "hknz":
        parameters = HKNZ(epsilon=epsilon, proliferation=between(0.3, 5))
        # Over longer times the healthy phase is unstable, and turns to tumor everywhere.
        end = min(distance, 12 * epsilon) / (2.8 * parameters.proliferation)
    else:
        parameters = GLSS(
            potential=kind,
            epsilon=epsilon,
            surface_tension=between(0.05, 0.2),
            chemotaxis=between(0.5, 8),
            proliferation=between(0.1, 2),
            consumption=between(0.5, 4),
            diffusivity=between(1, 3) if generator.random() < 0.3 else 1.0,
        )
        start = radial.sharp_radius(parameters, radius, side, 1e-3, steps=1)
        end = distance * 1e-3 / (start - radius) * dimension / 2
    own = bool(generator.random() < 0.5)
    return Tumor(kind, parameters, own, dimension, radius, side, float(f"{end:.3g}"))
