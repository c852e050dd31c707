"""The paper's matrices and schemes in dense NumPy, sharing no code with the package."""

import itertools

import numpy as np

CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])


def quadrature(dimension, simplex):
    """Weights, basis values and basis gradients of a Gauss rule on the reference cell."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    for picks in itertools.product(range(4), repeat=dimension):
        x, weight = (nodes[list(picks)] + 1) / 2, np.prod(weights[list(picks)] / 2)
        if simplex:  # collapse the cube onto the simplex
            shrink = np.cumprod([1, *(1 - x[:-1])])
            x, weight = x * shrink, weight * shrink.prod()
            yield weight, np.array([1 - x.sum(), *x]), np.vstack([-np.ones(len(x)), np.eye(len(x))])
        else:
            corners = CORNERS[: 2**dimension, :dimension]
            factors = np.where(corners, x, 1 - x)
            values = factors.prod(axis=1)
            yield weight, values, values[:, None] / factors * (2 * corners - 1)


class Matrices:
    def __init__(self, snapshot):
        self.points, self.cells = snapshot.points, snapshot.cells
        self.n, dimension = self.points.shape
        self.m, self.rules = np.zeros(self.n), []
        for weight, values, slopes in quadrature(dimension, self.cells.shape[1] == dimension + 1):
            jacobian = np.einsum("cvi,vj->cij", self.points[self.cells], slopes)
            weights = weight * np.abs(np.linalg.det(jacobian))
            gradients = slopes @ np.linalg.inv(jacobian)
            self.rules.append((weights, values, gradients @ gradients.transpose(0, 2, 1)))
            np.add.at(self.m, self.cells, np.outer(weights, values))
        self.M, self.K = np.diag(self.m), self.stiffness(np.ones(self.n), lambda one: one)

    def stiffness(self, u, coefficient):
        local = sum(
            (weights * coefficient(u[self.cells] @ values))[:, None, None] * products
            for weights, values, products in self.rules
        )
        K = np.zeros((self.n, self.n))
        np.add.at(K, (self.cells[:, :, None], self.cells[:, None, :]), local)
        return K

    def glss_blocks(self, p, tau, u, old, sigma):
        """A, B, C = (τ/2) K̂, and the right-hand side of the potential's equation, at u."""
        beta, eps, m = p.surface_tension, p.epsilon, self.m
        if p.potential == "smooth":
            slope, known = 3 * beta / eps * u**2, 2 * beta / eps * u**3
        else:
            slope = (np.abs(u) > 1) / p.penalty
            known = slope * np.sign(u)
        A = np.diag(slope * m) + beta * eps * self.K
        B = np.diag((1 - tau * (p.proliferation * sigma - p.apoptosis)) * m)
        C = tau / 2 * self.stiffness(old, lambda u: (1 + u) ** 2)
        return A, B, C, m * (known + beta / eps * old + p.chemotaxis * sigma)

    def glss_step(self, p, tau, old, sigma):
        u = old
        for _ in range(25):
            A, B, C, first = self.glss_blocks(p, tau, u, old, sigma)
            second = self.m * (old + tau * (p.proliferation * sigma - p.apoptosis))
            z = np.linalg.solve(np.block([[A, self.M], [B, -C]]), np.concatenate([first, second]))
            u, change = z[: self.n], np.abs(z[: self.n] - u).max()
            if change < 1e-13:
                break
        return u, -z[self.n :], self.nutrient(p, u)

    def nutrient(self, p, u):
        K = self.stiffness(u, lambda u: (1 + p.diffusivity + u * (1 - p.diffusivity)) / 2)
        matrix = K + np.diag(p.consumption / 2 * (1 + u) * self.m)
        load = p.active_transport * K @ u
        held = ((self.points == self.points.min(0)) | (self.points == self.points.max(0))).any(1)
        matrix[held], load[held] = np.eye(self.n)[held], p.boundary_nutrient
        return np.linalg.solve(matrix, load)

    def hknz_system(self, p, tau, u, older, sigma):
        """The symmetric system in (w, σ, u)."""
        eps, s, M, K, zero = p.epsilon, p.regularization, self.M, self.K, 0 * self.M
        PM = M * p.proliferation * np.maximum(1 - (1.5 * u - 0.5 * older) ** 2, 0)
        last = -s * M * ((1.5 * u**2 - 0.5) / (eps * tau) + p.alpha2)
        last -= s * (eps / (2 * tau) + p.alpha1) * K
        matrix = np.block(
            [
                [s * s / eps * PM + s * K, -s / (2 * eps) * PM, s / tau * M],
                [-s / (2 * eps) * PM, M / (2 * tau) + PM / (4 * eps) + K / 4, zero],
                [s / tau * M, zero, last],
            ]
        )
        load = [
            s / tau * M @ u + s / (2 * eps) * PM @ sigma,
            (M / (2 * tau) - PM / (4 * eps) - K / 4) @ sigma,
            s * (eps / (2 * tau) - p.alpha1) * K @ u
            - s * M @ ((u + u**3) / (2 * eps * tau) + p.alpha2 * u),
        ]
        return matrix, np.concatenate(load)


def reorder(run, matrix, fields):
    """A matrix over the solver's unknowns, in the order of the given fields and of the snapshot."""
    points, own = run.snapshot().points, run.mesh.coordinates.dat.data_ro
    node = np.linalg.norm(points[:, None] - own, axis=2).argmin(axis=1)
    order = np.concatenate([field * len(node) + node for field in fields])
    return matrix[np.ix_(order, order)]


def assert_same_matrix(actual, expected, tolerance=1e-10):
    """Compare row by row, so that a small block cannot hide beside a large one."""
    scale = np.abs(expected).max(axis=1, keepdims=True)
    np.testing.assert_allclose(actual / scale, expected / scale, atol=tolerance, rtol=0)
