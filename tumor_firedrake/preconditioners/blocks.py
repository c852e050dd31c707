"""The blocks [[B, C], [−A, M]] of a Cahn–Hilliard system, read from a solver's Jacobian form."""

from functools import cached_property, partial
from types import SimpleNamespace
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from ..support.data import Array
from ..support.errors import InputError
from ..support.forms import Expr
from ..support.functions import ChangeDetector
from ..support.internals import LinearSystem, linear_system, parent_dm, solver_context, sub_form

_SHARED: "WeakKeyDictionary[object, Blocks]" = WeakKeyDictionary()


def refuse(reason: str) -> InputError:
    """The error for a form that these preconditioners cannot serve."""
    return InputError(
        "the preconditioner needs a Cahn–Hilliard system on a mixed space (u, w) whose first test "
        f"function goes with the mass balance, but {reason}"
    )


class Blocks:
    """The first two fields' part of a bilinear form, with the signs that make each block positive.

    A block is a function of a test and a trial function. In the paper's layout, where the two
    equations have changed places, the blocks are found in their other rows. docs/preconditioners.md
    derives the weights.
    """

    @classmethod
    def of(cls, pc: PETSc.PC, dm: PETSc.DM | None = None) -> "Blocks":
        """Those of the system on `dm`, by default the one that `pc` preconditions a part of."""
        own = solver_context(pc.getDM())
        if dm is None and own is not None and own in _SHARED:
            return _SHARED[own]
        dm = dm or parent_dm(pc.getDM())
        context = solver_context(dm)
        if context is None:
            raise refuse("it is set up outside the solve of a Firedrake solver")
        if context not in _SHARED:
            _SHARED[context] = cls(linear_system(dm))
        return _SHARED[context]

    def share(self, dm: PETSc.DM) -> None:
        """Make these the blocks of the preconditioners on a field's DM."""
        _SHARED[solver_context(dm)] = self

    def __init__(self, system: LinearSystem) -> None:
        form = system.form
        self.bcs = system.bcs
        self.eliminated = "M"  # or "B", if the Schur complement is on w
        self._hints = system.appctx
        self._tau: fd.Constant | None = None
        self._forms = _split(form)
        self._mesh = form.arguments()[0].function_space()[0].mesh()
        self._P1 = fd.FunctionSpace(self._mesh, "CG", 1)
        self._volumes = fd.assemble(fd.TestFunction(self._P1) * ufl.dx).dat.data_ro.copy()

        tests = fd.TestFunction(fd.VectorFunctionSpace(self._mesh, "CG", 1, dim=8))
        moments = _moments([self._forms[ij] for ij in np.ndindex(2, 2)], tests)
        self._assemble = partial(
            fd.assemble, moments, form_compiler_parameters=system.compiler_parameters
        )
        self._detector = ChangeDetector(moments, self._P1.comm)
        self._detector.changed()
        self._identify(self._coefficients())
        self._weighed = False

    def A(self, test: Expr, trial: Expr) -> ufl.Form:
        """The stiffness matrix of the surface tension, plus the potential's slope."""
        return self._block("A", test, trial)

    def B(self, test: Expr, trial: Expr) -> ufl.Form:
        """The mass matrix, less τ times the growth rate."""
        return self._block("B", test, trial)

    def C(self, test: Expr, trial: Expr) -> ufl.Form:
        """τ times the stiffness matrix of the mobility."""
        return self._block("C", test, trial)

    def M(self, test: Expr, trial: Expr) -> ufl.Form:
        """The mass matrix of w, lumped if the form's is."""
        return self._block("M", test, trial)

    def K(self, test: Expr, trial: Expr) -> ufl.Form:
        """The stiffness matrix, (∇p, ∇v)."""
        return ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx

    @property
    def tau(self) -> Expr:
        """The time step, which no form tells apart from the mobility."""
        tau = self._hints.get("tau") if self._tau is None else self._tau
        if tau is None:
            raise InputError(
                "this preconditioner needs the time step, which a form cannot tell: "
                'give it as the option "tau", or as a Constant under "tau" in appctx'
            )
        return tau

    @tau.setter
    def tau(self, value: float) -> None:
        self._tau = fd.Constant(value)

    @property
    def k(self) -> SimpleNamespace:
        """The model's parameters."""
        if "parameters" not in self._hints:
            raise InputError(
                'this preconditioner needs the model\'s parameters, under "parameters" in appctx'
            )
        return self._hints["parameters"]

    @property
    def weight(self) -> fd.Function:
        """The nodal weight d, for which (C + Bd) M⁻¹ (A + M/d) is near the Schur complement."""
        return self._weights[0]

    @property
    def shifts(self) -> list[fd.Function]:
        """The nodal l and r, for which (C + Bl) M⁻¹ (A + Mr) is nearer still."""
        return self._weights[1:]

    def update(self) -> None:
        """Follow the form's coefficients, if the weights or the scale are in use."""
        if (self._weighed or self.swapped) and self._detector.changed():
            coefficients = self._coefficients()
            self._rescale(coefficients)
            if self._weighed:
                self._weigh(coefficients, self._weights)

    @cached_property
    def _weights(self) -> list[fd.Function]:
        weights = [fd.Function(self._P1) for _ in range(3)]
        self._weigh(self._coefficients(), weights)
        self._weighed = True
        return weights

    def _weigh(self, coefficients: Array, weights: list[fd.Function]) -> None:
        (b, _), (g, c), (s, a), (m, _) = (
            self.signs[name] * coefficients[self._places[name]] for name in "BCAM"
        )
        b, m = (np.maximum(abs(x), 1e-12 * self._max(abs(x))) for x in (b, m))
        g = g / b
        c = c / b
        s = s / m
        a = a / m
        # A mobility may vanish. Where ac is this far below h⁴, its value no longer matters.
        least = 1e-8 * self._volumes ** (4 / self._mesh.topological_dimension)
        c = np.maximum(c, least / (self._max(a) or 1.0))
        a = np.maximum(a, least / self._max(c))
        rho = np.sqrt(a / c)
        s = s / rho
        g = g * rho
        stable = self._integrate(s + g >= 0) / self._integrate(np.ones_like(s))
        # The two blocks are treated alike, since they change places in an adjoint form.
        left, right = (
            np.maximum(1 / (np.maximum(other, 1) + stable * np.maximum(-own, 0)) - own, 0)
            for own, other in ((g, s), (s, g))
        )
        values = 1 / (rho * np.maximum(s, 1)), left / rho, right * rho
        for function, value in zip(weights, values, strict=True):
            function.dat.data_wo[:] = value

    def _coefficients(self) -> Array:
        """By row, column, order and node: the x₀ and x₁ of each block ≈ x₀ mass + x₁ stiffness."""
        return (self._assemble().dat.data_ro.T / self._volumes).reshape(2, 2, 2, -1)

    def _identify(self, coefficients: Array) -> None:
        """Find each block's place and sign."""
        totals = self._integrate(coefficients)
        mass = np.sign(totals[..., 0])
        stiffness = np.sign(totals[..., 1])
        self.swapped = bool(stiffness[0, 0] and not (stiffness[0, 1] or stiffness[1, 0]))
        balance, potential = (1, 0) if self.swapped else (0, 1)
        self._places = {"B": (balance, 0), "C": (balance, 1)}
        self._places |= {"A": (potential, 0), "M": (potential, 1)}
        B, M = (mass[self._places[name]] for name in "BM")
        C, A = (stiffness[self._places[name]] for name in "CA")
        if not (B and M and (A or C)):
            raise refuse("one equation lacks a mass term, or both lack the other field's gradient")
        # With its sign, the Schur complement B − C M⁻¹ A must add two terms of one sign. A growth
        # term outweighs the mass in a step that is too long, which is no fault of a model's form.
        if A * B * C * M > 0 and "parameters" not in self._hints:
            raise refuse("its signs make the fourth-order term diffuse backwards")
        B = -A * C * M or B
        self.signs = {"A": A or -B * C * M, "B": B, "C": C or -A * B * M, "M": M}
        self._scale = fd.Constant(1.0)
        self._rescale(coefficients)

    def _rescale(self, coefficients: Array) -> None:
        """The paper's layout has a factor on both equations, which the blocks are free of."""
        if self.swapped:
            factor = self._max(abs(coefficients[self._places["M"]][0]))
            self._scale.assign(1.0 if abs(factor - 1) < 1e-9 else 1 / factor)

    def _block(self, name: str, test: Expr, trial: Expr) -> ufl.Form:
        form = self._forms[self._places[name]]
        factor = float(self.signs[name]) * (self._scale if self.swapped else 1)
        return ufl.replace(form, dict(zip(form.arguments(), (factor * test, trial), strict=True)))

    def _integrate(self, values: Array) -> Array:
        return self._P1.comm.allreduce(values @ self._volumes)

    def _max(self, values: Array) -> float:
        return float(self._P1.comm.allreduce(values.max(initial=0.0), op=MPI.MAX))


def _split(form: ufl.Form) -> dict[tuple[int, ...], ufl.Form]:
    if not isinstance(form, ufl.Form):
        raise refuse("its operator is not given as a UFL form")
    elements = [V.ufl_element() for V in form.arguments()[0].function_space()]
    if len(elements) < 2:
        raise refuse("its space has one field")
    if elements[0] != elements[1] or elements[0].reference_value_shape:
        raise refuse("its first two fields are not scalars with the same element")
    blocks: dict[tuple[int, ...], ufl.Form] = {}
    for row, column in np.ndindex(2, 2):
        block = expand_derivatives(sub_form(form, row, column))
        if not isinstance(block, ufl.Form) or len(block.arguments()) < 2:
            raise refuse(f"equation {row} does not depend on field {column}")
        blocks[row, column] = block
    return blocks


def _moments(blocks: list[ufl.Form], tests: Expr) -> ufl.Form:
    """Each block's coefficient of v p, and its mean one of ∂ᵢv ∂ᵢp, times a test function each.

    Every term keeps its own quadrature, so that a lumped one gives its values at the nodes.
    """
    integrals = []
    for n, block in enumerate(blocks):
        for integral in block.integrals_by_type("cell"):
            mesh = integral.ufl_domain()
            axes = np.eye(mesh.geometric_dimension)
            probes = [(1, 0 * axes[0]), *((0, axis) for axis in axes)]
            mass, *stiffness = (
                ufl.replace(
                    integral.integrand(),
                    {x: ufl.as_ufl(value) for x in block.arguments()}
                    | {ufl.grad(x): ufl.as_vector(slope.tolist()) for x in block.arguments()},
                )
                for value, slope in probes
            )
            integrand = mass * tests[2 * n] + sum(stiffness) / len(axes) * tests[2 * n + 1]
            integrals.append(integral.reconstruct(integrand=integrand))
    return ufl.Form(integrals)
