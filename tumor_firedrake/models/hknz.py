"""The Hilhorst–Kampmann–Nguyen–Zee model."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import ufl
from ufl import dx, grad, inner
from ufl.domain import extract_unique_domain

from ..forms import lumped
from ..parameters import HKNZParameters
from .base import Equations, Expr, Model, Past, Potential, Term, Weights, slope

# With a quadratic convex part, each step is a linear system.
DOUBLE_WELL = Potential(
    convex=lambda u: u * u + 1 / 4, expansive=lambda u: u * u * (3 / 2 - u * u / 4)
)


@dataclass(frozen=True, kw_only=True)
class HKNZ(HKNZParameters, Model):
    """Growth that turns nutrient into tumor: ∫(u + σ) is conserved and the energy falls.

    Three terms can be replaced by functions that return UFL: `mobility(u)`, by default 1;
    `growth(u)`, by default p(u) = p0 max(1 − u², 0); and the potential `psi`.
    """

    mobility: Term | None = None
    growth: Term | None = None
    psi: Potential | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_terms("mobility", "growth")

    def order(self, scheme: str) -> int:
        return 2

    def weights(self, scheme: str, tau: float, previous: float | None) -> Weights:
        """The lag is extrapolated to the middle of the step."""
        if previous is None:
            return Weights(tau)
        half = tau / previous / 2
        return Weights(tau, lag=(1 + half, -half))

    def equations(
        self, k: SimpleNamespace, new: Sequence[Expr], past: Past, scheme: str
    ) -> Equations:
        u, w, sigma = new
        dx_h, tau, lag = lumped(extract_unique_domain(u)), past.tau, past.u_lag
        eps, s, psi = k.epsilon, k.regularization, self.psi or DOUBLE_WELL
        mobility = self.mobility(lag) if self.mobility else 1
        p = self.growth(lag) if self.growth else k.proliferation * ufl.max_value(1 - lag * lag, 0)

        du, sigma_mid = u - past.u, (sigma + past.sigma) / 2
        exchange = p / eps * (sigma_mid - s * w)
        force = (
            slope(psi.convex, u)
            - du / 2 * slope(psi.convex, u, 2)
            - slope(psi.expansive, past.u)
            - du / 2 * slope(psi.expansive, past.u, 2)
        )

        def mass(v: Expr) -> ufl.Form:
            flux = tau * mobility * inner(grad(w), grad(v)) * dx
            return (du - tau * exchange) * v * dx_h + flux

        def potential(v: Expr) -> ufl.Form:
            tension = inner(eps * grad(u + past.u) / 2 + k.alpha1 * tau * grad(du), grad(v)) * dx
            return (w - force / eps - k.alpha2 * tau * du) * v * dx_h - tension

        def nutrient(v: Expr) -> ufl.Form:
            flux = tau * inner(grad(sigma_mid), grad(v)) * dx
            return (sigma - past.sigma + tau * exchange) * v * dx_h + flux

        return Equations(
            mass,
            potential,
            nutrient=nutrient,
            stiffness=eps / 2 + k.alpha1 * tau,
            well=1 / (2 * eps),
            saddle=(s / tau, s / tau, 1 / (2 * tau)),
        )

    def energy(self, k: SimpleNamespace, u: Expr, sigma: Expr) -> ufl.Form:
        bulk = (self.psi or DOUBLE_WELL)(u) / k.epsilon + sigma * sigma / (2 * k.regularization)
        gradient = k.epsilon / 2 * inner(grad(u), grad(u)) * dx
        return gradient + bulk * lumped(extract_unique_domain(u))
