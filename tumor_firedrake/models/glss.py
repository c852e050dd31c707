"""The Garcke–Lam–Sitka–Styles model, with the double well or the obstacle."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import ufl
from ufl import conditional, dx, grad, inner
from ufl.domain import extract_unique_domain

from ..accuracy.profile import builtin_profile
from ..parameters import GLSSParameters
from ..support.data import Array
from ..support.errors import InputError
from ..support.forms import lumped
from .base import Equations, Past
from .mobility import Mobile
from .potential import Potential, slope
from .terms import Expr, Term, evaluate

DOUBLE_WELL = Potential(convex=lambda u: (u * u * u * u + 1) / 4, expansive=lambda u: u * u / 2)


@dataclass(frozen=True, kw_only=True)
class GLSS(GLSSParameters, Mobile):
    """Growth with chemotaxis, active transport and a quasi-steady nutrient.

    Beside the parameters and the arguments of every `Model`, it takes three terms.

    Args:
        mobility: a factor on (1 + u)²/2, which may vary or be a matrix; or `mobility(u, ...)` in
            place of both.
        source: `source(u, sigma, ...)`; by default (Pσ − A)(1 + u).
        psi: a `Potential` in place of the double well.
    """

    quasi_steady = True

    mobility: Any = 1.0
    source: Term | None = None
    psi: Potential | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_terms("source")
        if self.psi is not None and self.potential == "obstacle":
            raise InputError("psi replaces the smooth potential; it cannot go with the obstacle")

    def coefficients(self, **replacements: Expr) -> SimpleNamespace:
        # With D = 1 the stiffness matrix of the nutrient never changes.
        if "diffusivity" not in replacements and self._is("diffusivity", 1):
            replacements["diffusivity"] = 1.0
        return super().coefficients(**replacements)

    def equations(
        self, k: SimpleNamespace, new: Sequence[Expr], past: Past, scheme: str
    ) -> Equations:
        u, w = new
        dx_h, tau, sigma = lumped(extract_unique_domain(u)), past.tau, past.sigma_lag
        beta, eps, chi = k.surface_tension, k.epsilon, k.chemotaxis
        mobility = self._mobility(k, past.u_lag, (1 + past.u_lag) ** 2 / 2)
        source = (k.proliferation * sigma - k.apoptosis) * (u + 1)
        if self.source is not None:
            source = evaluate("source", self.source, k, u=u, sigma=sigma)

        # The paper's splitting lags the expansive part, which drags on the interface.
        psi = self._psi(k)
        force = slope(psi.convex, u) - slope(psi.expansive, past.u if scheme == "paper" else u)
        gradient = self._gradient(k, u, past)

        def mass(v: Expr) -> ufl.Form:
            flux = tau * inner(mobility * grad(w), grad(v)) * dx
            return (u - past.u - tau * source) * v * dx_h + flux

        def potential(v: Expr) -> ufl.Form:
            tension = beta * eps * inner(gradient, grad(v)) * dx
            return (w - beta / eps * force + chi * sigma) * v * dx_h - tension

        return Equations(mass, potential)

    def steady_nutrient(self, k: SimpleNamespace, sigma: Expr, u: Expr, v: Expr) -> ufl.Form:
        D = k.diffusivity
        # The floor acts only where u overshoots so far that D(u) would turn negative.
        D_u = ufl.max_value((1 + D) / 2 + (1 - D) / 2 * u, ufl.min_value(1, D) / 10)
        flux = D_u * inner(grad(sigma) - k.active_transport * grad(u), grad(v)) * dx
        uptake = k.consumption / 2 * (u + 1) * sigma
        if not self._is("vascular_supply", 0):
            uptake -= k.vascular_supply * (k.boundary_nutrient - sigma)
        return flux + uptake * v * lumped(extract_unique_domain(u))

    def energy(self, k: SimpleNamespace, u: Expr, sigma: Expr) -> ufl.Form:
        """The Ginzburg–Landau energy, with the obstacle's penalty."""
        beta, eps = k.surface_tension, k.epsilon
        bulk = beta / eps * self._psi(k)(u) * lumped(extract_unique_domain(u))
        return beta * eps / 2 * inner(grad(u), grad(u)) * dx + bulk

    def continuation(self) -> Sequence[float]:
        if self.potential != "obstacle":
            return ()
        decades = range(1, math.ceil(-math.log10(self.penalty) - 1e-9))
        return (*(10.0**-n for n in decades), self.penalty)

    def ripple_rates(
        self, modes: Array, dimension: int, radius: float, inside: float, nutrient: float
    ) -> tuple[Array, Array]:
        """The rates of a linear stability analysis of the sharp interface, after Mullins–Sekerka.

        The interface moves with −m ∂ₙw, and on it w = βγκ/2 − χσ. A bump δ cos kθ changes the
        curvature κ by (k − 1)(k + d − 1) δ/R². It reaches into more nutrient, and takes up more.
        """
        mobility = self._bulk_mobility(own=2.0) / 2
        wave = modes / radius
        tension = self.surface_tension * (self.profile or builtin_profile(self)).tension
        curvature = (modes - 1) * (modes + dimension - 1) / radius**2

        inward = np.sqrt(self.consumption + wave**2)  # the decay of σ's ripple into the tumor
        gain = self.consumption * (inside * (wave + inward) - nutrient)
        gain /= self.diffusivity * wave + inward
        return mobility * wave * tension * curvature / 2, mobility * wave * self.chemotaxis * gain

    def _psi(self, k: SimpleNamespace) -> Potential:
        if self.potential == "smooth":
            return self.psi.within(k) if self.psi else DOUBLE_WELL

        def moreau_yosida(u: Expr) -> Expr:
            excess = conditional(u > 1, u - 1, 0) + conditional(u < -1, u + 1, 0)
            return k.epsilon / (2 * k.surface_tension * k.penalty) * (excess * excess)

        return Potential(convex=moreau_yosida, expansive=lambda u: (u * u - 1) / 2)
