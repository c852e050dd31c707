"""Both models about a disc or ball, on a very fine radial grid, with one linearized angular mode.

An independent reference for the equations themselves: finite volumes, BDF2, everything implicit.
It uses nothing of the package but the values of the parameters.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_banded
from scipy.special import i0e, i1e

# The radius of the disc or ball that supplies a small central tumor as a box of half side 1 does.
SUPPLYING = {2: 1.0787, 3: 1.1445}
# The radius of the one that holds as much nutrient as that box.
HOLDING = {2: (4 / np.pi) ** (1 / 2), 3: (6 / np.pi) ** (1 / 3)}


def solve(
    p,
    radius,
    outer,
    end,
    *,
    mode=0,
    dim=2,
    steps=160,
    per_epsilon=None,
    reach=None,
    square=False,
    saturation=0.0,
):
    """The radius of u = 0 at the end, and the factor by which a ripple has grown.

    `p` has the parameters of GLSS or HKNZ; the nutrient starts at 1. `mode` is l in cos lθ, or the
    degree of a spherical harmonic. The grid is finest between the two radii of `reach`.
    With a `saturation` K, GLSS grows with σ/(1 + Kσ) in place of σ.

    With `square` the second result is the amplitude of the cos 4θ that a square supply gives a
    round GLSS tumor. The square's Green's function is ln(r/ρ) + (r/ρ)⁴ cos 4θ / 10 + …, by the
    Schwarz–Christoffel map, where ρ is `outer`.
    """
    mode = 4 if square else mode
    eps, glss = p.epsilon, hasattr(p, "potential")
    obstacle = glss and p.potential == "obstacle"
    if reach is None:  # A rough run with the double well finds where the interface goes.
        rough = {
            "dim": dim,
            "steps": steps * 3 // 8,
            "per_epsilon": 3,
            "reach": (0, min(2 * radius, outer)),
        }
        rough["saturation"] = saturation
        smooth = replace(p, potential="smooth") if glss else p
        reach = sorted([radius, solve(smooth, radius, outer, end, **rough)[0]])
    r = _grid(
        reach[0] - 4 * eps, reach[1] + 4 * eps, outer, eps / (per_epsilon or 16 + 48 * obstacle)
    )
    mid = (r[1:] + r[:-1]) / 2
    volume = np.diff(np.concatenate([[0], mid, [outer]]) ** dim) / dim
    face = mid ** (dim - 1) / np.diff(r)

    def residual(z, base, tau, angular):
        def diffusion(f, c=1.0):  # −div(c ∇f); a complex step is the ripple
            c = c + 0 * f
            flux = face * (c[..., 1:] + c[..., :-1]) / 2 * np.diff(f)
            return -np.diff(flux, prepend=0, append=0) / volume + 1j * angular * c.real * f.imag

        u, w, s = z
        if not glss:
            exchange = p.proliferation * (1 - u * u) * (abs(u.real) < 1) / eps
            exchange = exchange * (s - p.regularization * w)
            return [
                (u - base[0]) / tau + diffusion(w) - exchange,
                w - eps * diffusion(u) - (u * u * u - u) / eps,
                (s - base[2]) / tau + diffusion(s) + exchange,
            ]
        beta, D = p.surface_tension, p.diffusivity
        force = beta / eps * (u * u * u - u)
        if obstacle:
            force = (u - np.sign(u.real)) * (abs(u.real) > 1) / p.penalty - beta / eps * u
        source = (p.proliferation * s / (1 + saturation * s) - p.apoptosis) * (1 + u)
        nutrient = diffusion(s - p.active_transport * u, (1 + D) / 2 + (1 - D) / 2 * u)
        nutrient += p.consumption / 2 * s * (1 + u)
        nutrient[..., -1] = s[..., -1] - p.boundary_nutrient
        return [
            (u - base[0]) / tau + diffusion(w, (1 + u) ** 2 / 2) - source,
            w - beta * eps * diffusion(u) - force + p.chemotaxis * s,
            nutrient,
        ]

    u = np.tanh((radius - r) / (2**0.5 * eps))
    states = [np.array([u, 0 * u, 1 + 0 * u])] * 2
    ripples = [np.array([(1 - u * u) / (2**0.5 * eps), 0 * u, 0 * u]) * (not square)] * 2
    start = np.geomspace(1e-4, 1, steps // 3)[:-1] * 8 / steps
    times = end * np.concatenate([[0], start, np.linspace(8 / steps, 1, steps - 7)])
    angular = mode * (mode + dim - 2) / np.maximum(r, r[1] / 4) ** 2
    for i, h in enumerate(np.diff(times)):
        q = h / (times[i] - times[i - 1]) if i else 0
        tau, a = h * (1 + q) / (1 + 2 * q), q * q / (1 + 2 * q)
        base, ripple = ((1 + a) * x[1] - a * x[0] for x in (states, ripples))
        z = states[1]
        for _ in range(300):
            step = _solve_linearized(residual, z, None, base, tau, 0)
            z = z - step
            if abs(step[0]).max() < 1e-5:
                break
        else:
            raise RuntimeError(f"Newton failed at t = {times[i]:g}; take more steps")
        states = [states[1], z]
        if mode:
            rates = np.array([[1], [0], [not glss]]) * ripple / tau
            if square:
                rates[2, -1] = (z[2, -1] - z[2, -2]) / np.log(r[-1] / r[-2]) / 10
            ripples = [ripples[1], _solve_linearized(residual, z, rates, base, tau, angular)]
    u, i = z[0], np.flatnonzero(z[0] > 0)[-1]
    at = r[i] + (r[i + 1] - r[i]) * u[i] / (u[i] - u[i + 1])
    slope = np.interp(at, mid, np.diff(u) / np.diff(r))
    return at, -np.interp(at, r, ripples[1][0]) / slope if mode else 0.0


def sharp_radius(p, radius, outer, end, steps=2000):
    """The radius of a GLSS disc in the limit ε → 0, where σ jumps by 2λ at the interface."""
    k = np.sqrt(p.consumption)

    def speed(R):
        uptake = k * i1e(k * R) / i0e(k * R)  # over σ just inside
        resistance = R * np.log(outer / R) / p.diffusivity
        inside = (p.boundary_nutrient + 2 * p.active_transport) / (1 + uptake * resistance)
        return p.proliferation * inside * uptake / p.consumption - p.apoptosis * R / 2

    for _ in range(steps):
        radius += end / steps * speed(radius + end / steps / 2 * speed(radius))
    return radius


def _grid(low, high, outer, h):
    """The spacing is h between two radii, and grows slowly away from them."""
    r = [0.0]
    while r[-1] < outer:
        r.append(r[-1] + h + 0.015 * max(low - r[-1], r[-1] - high, 0))
    return np.array(r) * outer / r[-1]


def _solve_linearized(residual, z, right, *arguments):
    """Solve with the Jacobian, for the residual itself unless `right` is given.

    Ordered by node it has five bands on each side, so eleven complex steps find all of it.
    """
    index = np.arange(z.size)
    steps = (index % 11 == np.arange(11)[:, None]).reshape(11, -1, 3).transpose(2, 0, 1)
    values = np.array(residual(z[:, None] + 1e-30j * steps, *arguments))
    values = values.transpose(1, 2, 0).reshape(11, -1)
    bands = np.pad(values.imag * 1e30, ((0, 0), (5, 5)))[index % 11, index + np.arange(11)[:, None]]
    right = values[0].real if right is None else right.T.ravel()
    return solve_banded((5, 5), bands, right).reshape(-1, 3).T
