"""The Garcke–Lam–Sitka–Styles model, with the double well or the obstacle (section 2.2).

    u_t = ∇·(m(u) ∇w) + (Pσ − A)(1 + u),           m(u) = (1 + u)²/2
      w = −βε Δu + β/ε ψ′(u) − χσ
      0 = ∇·(D(u) ∇(σ − λu)) − C σ (1 + u)/2,      D(u) = (1 + D)/2 + (1 − D) u/2

Neither u nor w has a flux through the boundary, and σ = σ_B there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import ufl
from ufl import conditional, dx, grad, inner
from ufl.domain import extract_unique_domain

from ..parameters import GLSSParameters
from ..shapes.profile import builtin_profile
from ..support.data import Array
from ..support.errors import InputError
from ..support.forms import Expr, lumped
from .base import Equations, Past
from .builtin import BuiltinModel
from .potential import Potential, derivative_at
from .terms import Term, Value, evaluate

# ψ = (1 − u²)²/4, split as in section 3.2.
DOUBLE_WELL = Potential(convex=lambda u: (u * u * u * u + 1) / 4, expansive=lambda u: u * u / 2)


@dataclass(frozen=True, kw_only=True)
class GLSS(GLSSParameters, BuiltinModel):
    """Growth with chemotaxis, active transport and a quasi-steady nutrient (section 2.2).

    Beside the parameters and the arguments of every `Model`, it takes four terms.

    Args:
        mobility: a factor on (1 + u)²/2, which may vary or be a matrix; or `mobility(u, ...)` in
            place of both.
        source: `source(u, sigma, ...)`; in place of (Pσ − A)(1 + u).
        psi: a `Potential` in place of the double well.
        drift: a vector term, for any flux of u beside −m∇w, such as (1 + u) times a velocity.
    """

    quasi_steady = True

    mobility: Value | Term = 1.0  # type: ignore[assignment]
    source: Value | Term | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_term("source")
        if self.psi is not None and self.potential == "obstacle":
            raise InputError("psi replaces the smooth potential; it cannot go with the obstacle")

    def coefficients(self, **replacements: Expr | float | None) -> SimpleNamespace:
        # With D = 1 the stiffness matrix of the nutrient never changes.
        if "diffusivity" not in replacements and self._is("diffusivity", 1):
            replacements["diffusivity"] = 1.0
        return super().coefficients(**replacements)

    def equations(
        self, k: SimpleNamespace, new: Sequence[Expr], past: Past, scheme: str
    ) -> Equations:
        """The equations of u and w, with σ and the mobility lagged (sections 3.2, 5.1 and 5.3).

            (u − uⁿ, v)_h + τ (m(uⁿ) ∇w, ∇v) = τ ((Pσⁿ − A)(1 + u), v)_h
            (w, v)_h = βε (∇u, ∇v) + β/ε (ψ_c′(u) − ψ_e′(uⁿ), v)_h − χ (σⁿ, v)_h

        That is the `paper` scheme, whose lagged ψ_e′ drags on the interface. The BDF schemes take
        it at the new time, and extrapolate σ and the mobility. A `drift` is subtracted from m∇w,
        and on aligned cells ∇u has the correction of `lattice`.
        """
        u, w = new
        dx_h = lumped(extract_unique_domain(u))
        beta = k.surface_tension
        sigma = past.sigma_lag
        source = self._source(k, u, sigma)
        psi = self._psi(k)
        u_expansive = past.u if scheme == "paper" else u
        psi_prime = derivative_at(psi.convex, u) - derivative_at(psi.expansive, u_expansive)
        gradient = self._gradient(k, u, past)

        def mass(v: Expr) -> ufl.Form:
            transport = self._transport(k, u, w, past, (1 + past.u_lag) ** 2 / 2, v)
            return (u - past.u - past.tau * source) * v * dx_h + transport

        def potential(v: Expr) -> ufl.Form:
            tension = beta * k.epsilon * inner(gradient, grad(v)) * dx
            return (w - beta / k.epsilon * psi_prime + k.chemotaxis * sigma) * v * dx_h - tension

        return Equations(mass, potential)

    def steady_nutrient(self, k: SimpleNamespace, sigma: Expr, u: Expr, v: Expr) -> ufl.Form:
        """(D(u) ∇(σ − λu), ∇v) + (C σ (1 + u)/2 − B (σ_B − σ), v)_h, as in section 5.2.

        The supply B by vessels is not in the paper.
        """
        D = k.diffusivity
        # The floor acts only where u overshoots so far that D(u) would turn negative.
        D_u = ufl.max_value((1 + D) / 2 + (1 - D) / 2 * u, ufl.min_value(1, D) / 10)
        flux = D_u * inner(grad(sigma) - k.active_transport * grad(u), grad(v)) * dx
        uptake = k.consumption / 2 * (u + 1) * sigma
        if not self._is("vascular_supply", 0):
            uptake -= k.vascular_supply * (k.boundary_nutrient - sigma)
        return flux + uptake * v * lumped(extract_unique_domain(u))

    def energy(self, k: SimpleNamespace, u: Expr, sigma: Expr) -> ufl.Form:
        """The Ginzburg–Landau energy ∫ βε |∇u|²/2 + β/ε ψ(u), with the obstacle's penalty."""
        beta = k.surface_tension
        bulk = beta / k.epsilon * self._psi(k)(u) * lumped(extract_unique_domain(u))
        return beta * k.epsilon / 2 * inner(grad(u), grad(u)) * dx + bulk

    @property
    def replaced_parameters(self) -> Sequence[str]:
        return () if self.source is None else ("proliferation", "apoptosis")

    def continuation(self) -> Sequence[float]:
        """c = 10⁻¹, 10⁻², … down to the `penalty`, as in section 7.2."""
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

    def _source(self, k: SimpleNamespace, u: Expr, sigma: Expr) -> Expr:
        """Proliferation less apoptosis, (Pσ − A)(1 + u); or the user's term."""
        if self.source is None:
            return (k.proliferation * sigma - k.apoptosis) * (u + 1)
        return evaluate("source", self.source, k, u=u, sigma=sigma)

    def _psi(self, k: SimpleNamespace) -> Potential:
        """The smooth potential, or the obstacle's (1 − u²)/2 with a Moreau–Yosida penalty.

        The penalty adds (max(0, u − 1) + min(0, u + 1))/c to w, as in section 3.2.
        """
        if self.potential == "smooth":
            return self.psi.within(k) if self.psi else DOUBLE_WELL

        def moreau_yosida(u: Expr) -> Expr:
            excess = conditional(u > 1, u - 1, 0) + conditional(u < -1, u + 1, 0)
            return k.epsilon / (2 * k.surface_tension * k.penalty) * (excess * excess)

        return Potential(convex=moreau_yosida, expansive=lambda u: (u * u - 1) / 2)
