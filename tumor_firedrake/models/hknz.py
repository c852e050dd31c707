"""The Hilhorst–Kampmann–Nguyen–Zee model (the paper's section 2.1).

    u_t = Δw + p(u)(σ − s w)/ε,      p(u) = p₀ max(1 − u², 0)
      w = −ε Δu + ψ′(u)/ε
    σ_t = Δσ − p(u)(σ − s w)/ε

No field has a flux through the boundary.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import ufl
from ufl import dx, grad, inner
from ufl.domain import extract_unique_domain

from ..parameters import HKNZParameters
from ..support.forms import Expr, lumped
from .base import Equations, Past
from .builtin import BuiltinModel
from .potential import Potential, derivative_at
from .terms import Term, Value, evaluate

# ψ = (1 − u²)²/4, split as in section 3.1. With a quadratic convex part, each step is linear.
DOUBLE_WELL = Potential(
    convex=lambda u: u * u + 1 / 4, expansive=lambda u: u * u * (3 / 2 - u * u / 4)
)


@dataclass(frozen=True, kw_only=True)
class HKNZ(HKNZParameters, BuiltinModel):
    """Growth that turns nutrient into tumor (section 2.1): ∫(u + σ) stays and the energy falls.

    Beside the parameters and the arguments of every `Model`, it takes four terms.

    Args:
        mobility: a scalar or a matrix, which may vary; or `mobility(u, ...)`.
        growth: `growth(u, ...)`; by default p(u) = p0 max(1 − u² − θ, 0).
        psi: a `Potential` in place of the double well.
        drift: a vector term, for any flux of u beside −m∇w, such as (1 + u) times a velocity.
    """

    paper_order = 2

    mobility: Value | Term = 1.0  # type: ignore[assignment]
    growth: Value | Term | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_term("growth")

    def equations(
        self, k: SimpleNamespace, new: Sequence[Expr], past: Past, scheme: str
    ) -> Equations:
        """The equations of u, w and σ (sections 3.1 and 5.4). With δ = u − uⁿ,

            (δ, v)_h + τ (∇w, ∇v) = τ (p̃ (σ̄ − s w)/ε, v)_h
            (w, v)_h = (ε ∇ū + α₁τ ∇δ, ∇v) + (ψ̃′/ε + α₂τ δ, v)_h
            (σ − σⁿ, v)_h + τ (∇σ̄, ∇v) = −τ (p̃ (σ̄ − s w)/ε, v)_h

        The `paper` scheme is Crank–Nicolson: a bar is the mean of the old and the new value, and p̃
        is extrapolated to the middle of the step. The BDF schemes take both at the new time, and
        need no stabilization by α₁ and α₂.
        """
        u, w, sigma = new
        dx_h = lumped(extract_unique_domain(u))
        tau = past.tau
        delta = u - past.u
        is_paper = scheme == "paper"
        u_bar = (u + past.u) / 2 if is_paper else u
        sigma_bar = (sigma + past.sigma) / 2 if is_paper else sigma
        alpha1 = k.alpha1 if is_paper else 0
        alpha2 = k.alpha2 if is_paper else 0
        psi = self._psi(k)
        psi_prime = _midpoint_slope(psi, u, past.u) if is_paper else _tangent(psi, u, past.u_lag)
        exchange = self._growth(k, past.u_lag) / k.epsilon * (sigma_bar - k.regularization * w)

        def mass(v: Expr) -> ufl.Form:
            return (delta - tau * exchange) * v * dx_h + self._transport(k, u_bar, w, past, 1, v)

        def potential(v: Expr) -> ufl.Form:
            gradient = k.epsilon * self._gradient(k, u_bar, past) + alpha1 * tau * grad(delta)
            tension = inner(gradient, grad(v)) * dx
            return (w - psi_prime / k.epsilon - alpha2 * tau * delta) * v * dx_h - tension

        def nutrient(v: Expr) -> ufl.Form:
            uptake = exchange + self._further_uptake(k, past.u_lag, sigma_bar)
            D = 1 if self._is("diffusivity", 1) else k.diffusivity
            diffusion = tau * inner(D * grad(sigma_bar), grad(v)) * dx
            return (sigma - past.sigma + tau * uptake) * v * dx_h + diffusion

        s = k.regularization
        symmetrizing = (s / tau, s / tau, 1 / (2 * tau))
        return Equations(mass, potential, nutrient=nutrient, saddle=symmetrizing)

    def energy(self, k: SimpleNamespace, u: Expr, sigma: Expr) -> ufl.Form:
        """∫ ε |∇u|²/2 + ψ(u)/ε + σ²/2s, of which the model is a gradient flow (section 2.1)."""
        bulk = self._psi(k)(u) / k.epsilon + sigma * sigma / (2 * k.regularization)
        gradient = k.epsilon / 2 * inner(grad(u), grad(u)) * dx
        return gradient + bulk * lumped(extract_unique_domain(u))

    @property
    def replaced_parameters(self) -> Sequence[str]:
        return () if self.growth is None else ("proliferation", "cutoff")

    def _growth(self, k: SimpleNamespace, u: Expr) -> Expr:
        """p(u) = p₀ max(1 − u² − θ, 0), where the paper has no cutoff θ; or the user's term."""
        if self.growth is not None:
            return evaluate("growth", self.growth, k, u=u)
        peak = 1 if self._is("cutoff", 0) else 1 - k.cutoff
        return k.proliferation * ufl.max_value(peak - u * u, 0)

    def _further_uptake(self, k: SimpleNamespace, u: Expr, sigma: Expr) -> Expr:
        """C σ (1 + u)/2 − B (σ_B − σ): consumption, less supply by vessels. Not in the paper."""
        uptake = ufl.zero()
        if not self._is("vascular_supply", 0):
            uptake -= k.vascular_supply * (k.boundary_nutrient - sigma)
        if not self._is("consumption", 0):
            uptake += k.consumption / 2 * (1 + u) * sigma
        return uptake

    def _psi(self, k: SimpleNamespace) -> Potential:
        return self.psi.within(k) if self.psi else DOUBLE_WELL


def _midpoint_slope(psi: Potential, u: Expr, old: Expr) -> Expr:
    """ψ′ at the middle of a step, by the second-order convex splitting of section 3.1:

    ψ_c′(u) − δ/2 ψ_c″(u) − ψ_e′(uⁿ) − δ/2 ψ_e″(uⁿ),   δ = u − uⁿ.
    """
    half = (u - old) / 2
    convex = derivative_at(psi.convex, u) - half * derivative_at(psi.convex, u, order=2)
    expansive = derivative_at(psi.expansive, old) + half * derivative_at(
        psi.expansive, old, order=2
    )
    return convex - expansive


def _tangent(psi: Potential, u: Expr, extrapolant: Expr) -> Expr:
    """ψ′(u*) + (u − u*) ψ″(u*), which keeps a BDF step linear and of its order."""
    curvature = derivative_at(psi, extrapolant, order=2)
    return derivative_at(psi, extrapolant) + (u - extrapolant) * curvature
