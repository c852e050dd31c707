"""The Hilhorst–Kampmann–Nguyen–Zee model."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import ufl
from ufl import dx, grad, inner
from ufl.domain import extract_unique_domain

from ..parameters import HKNZParameters
from ..support.forms import lumped
from .base import Equations, Past
from .mobility import Mobile
from .potential import Potential, slope
from .terms import Expr, Term, evaluate

# With a quadratic convex part, each step is a linear system.
DOUBLE_WELL = Potential(
    convex=lambda u: u * u + 1 / 4, expansive=lambda u: u * u * (3 / 2 - u * u / 4)
)


@dataclass(frozen=True, kw_only=True)
class HKNZ(HKNZParameters, Mobile):
    """Growth that turns nutrient into tumor: ∫(u + σ) is conserved and the energy falls.

    Beside the parameters and the arguments of every `Model`, it takes three terms.

    Args:
        mobility: a scalar or a matrix, which may vary; or `mobility(u, ...)`.
        growth: `growth(u, ...)`; by default p(u) = p0 max(1 − u² − θ, 0).
        psi: a `Potential` in place of the double well.
    """

    paper_order = 2

    mobility: Any = 1.0
    growth: Term | None = None
    psi: Potential | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_terms("growth")

    def equations(
        self, k: SimpleNamespace, new: Sequence[Expr], past: Past, scheme: str
    ) -> Equations:
        u, w, sigma = new
        dx_h, tau, lag = lumped(extract_unique_domain(u)), past.tau, past.u_lag
        eps, s, psi = k.epsilon, k.regularization, self._psi(k)
        mobility, top = self._mobility(k, lag, 1), 1 if self._is("cutoff", 0) else 1 - k.cutoff
        p = k.proliferation * ufl.max_value(top - lag * lag, 0)
        if self.growth is not None:
            p = evaluate("growth", self.growth, k, u=lag)

        du = u - past.u
        if scheme == "paper":  # Crank–Nicolson, with the splitting and its two stabilizations
            u_mid, sigma_mid = (u + past.u) / 2, (sigma + past.sigma) / 2
            damping, convexity = k.alpha1 * tau, k.alpha2 * tau
            force = slope(psi.convex, u) - du / 2 * slope(psi.convex, u, 2)
            force -= slope(psi.expansive, past.u) + du / 2 * slope(psi.expansive, past.u, 2)
        else:  # all at the new time, with ψ′ linearized about the lag
            u_mid, sigma_mid, damping, convexity = u, sigma, 0, 0
            force = slope(psi, lag) + (u - lag) * slope(psi, lag, 2)
        exchange = p / eps * (sigma_mid - s * w)

        def mass(v: Expr) -> ufl.Form:
            flux = tau * inner(mobility * grad(w), grad(v)) * dx
            return (du - tau * exchange) * v * dx_h + flux

        def potential(v: Expr) -> ufl.Form:
            gradient = self._gradient(k, u_mid, past)
            tension = inner(eps * gradient + damping * grad(du), grad(v)) * dx
            return (w - force / eps - convexity * du) * v * dx_h - tension

        def nutrient(v: Expr) -> ufl.Form:
            D, uptake = 1 if self._is("diffusivity", 1) else k.diffusivity, exchange
            if not self._is("vascular_supply", 0):
                uptake -= k.vascular_supply * (k.boundary_nutrient - sigma_mid)
            if not self._is("consumption", 0):
                uptake += k.consumption / 2 * (1 + lag) * sigma_mid
            flux = tau * inner(D * grad(sigma_mid), grad(v)) * dx
            return (sigma - past.sigma + tau * uptake) * v * dx_h + flux

        return Equations(
            mass, potential, nutrient=nutrient, saddle=(s / tau, s / tau, 1 / (2 * tau))
        )

    def energy(self, k: SimpleNamespace, u: Expr, sigma: Expr) -> ufl.Form:
        bulk = self._psi(k)(u) / k.epsilon + sigma * sigma / (2 * k.regularization)
        gradient = k.epsilon / 2 * inner(grad(u), grad(u)) * dx
        return gradient + bulk * lumped(extract_unique_domain(u))

    def _psi(self, k: SimpleNamespace) -> Potential:
        return self.psi.within(k) if self.psi else DOUBLE_WELL
