"""The inverse of a pair by the balanced Schur factors."""

from collections.abc import Callable, Sequence

import firedrake as fd
from firedrake.petsc import PETSc

from ..support.data import Array
from ..support.internals import within_solve
from .blocks import Blocks
from .diagonal import BlockSolver, Outer, set_up
from .factors import BalancedLeftPC
from .ilu import block_ilu, interleaved_blocks
from .matrix import BlockMatrix
from .pairs import Pair

_Solve = Callable[[Array, Array], tuple[Array, Array]]

_HIGH_CONTRAST = 100.0  # of the weights, from which the factors alone converge slowly


class BalancedPair(BlockSolver):
    """The full block factorization with Ŝ = L M⁻¹ R, in a form that needs no solve with M.

    With L = C + Bl ≈ C + λM and R = A + Mr, B̂u + Cw = f and −Au + Mw = g are solved by

        t = L⁻¹(f + λg),   u = R⁻¹(Mt − g),   w = t − ru,

    where B̂ is the block for which Ŝ is the exact Schur complement. For constant weights this is the
    preconditioner known as PRESB. It holds where M vanishes, as on an axis. A node that has lost u
    or the potential's equation, as an obstacle's active set has, is a Dirichlet node of R. One that
    has lost w or the mass balance is one of L.

    If some unknowns are fixed, or the weights span more than two decades as they do for a mobility
    that vanishes, the factors leave errors in a few layers of cells. One step of block ILU on the
    pair then follows, and removes them.
    """

    def __init__(self, matrix: BlockMatrix, pair: Pair, blocks: Blocks) -> None:
        super().__init__(matrix, (pair.balance, pair.potential), (pair.u, pair.w))
        self._pair = pair
        self._blocks = blocks
        self._V = matrix.W[pair.u].collapse()
        self._factors: list[PETSc.PC] = []
        self._smoother: _Smoother | None = None

    @staticmethod
    def applies(matrix: BlockMatrix, pair: Pair) -> bool:
        """Whether u, w and their test functions have the same nodes, as restricted ones may not."""
        return len({matrix.W[field].collapse().dim() for field in pair}) == 1

    def renew(self, outer: Outer) -> None:
        matrix = self.matrix
        pair = self._pair
        self._mass = matrix.mats[pair.potential, pair.w]
        self._x, self._y = self._mass.createVecs()
        u, w, balance, potential = (matrix.fixed[matrix.parts[field]] for field in pair)
        self._free_left = ~(w | balance)
        self._free_right = ~(u | potential)
        self._free_w = ~w
        self._blocks.update()
        self._blocks.set_fixed(self._function(u), self._function(w))
        self._ratio = self._at_nodes(self._blocks.weights.ratio)
        self._right = self._at_nodes(self._blocks.weights.right)
        self._factors = self._factors or [self._factor(outer, side) for side in ("left", "right")]
        for factor, free in zip(self._factors, (self._free_left, self._free_right), strict=True):
            # A factor takes only its layout and these two from its operator.
            operator = PETSc.Mat().createConstantDiagonal(self._mass.sizes, 1.0, comm=outer.comm)
            operator.setAttr("blocks", self._blocks)
            operator.setAttr("fixed", ~free)
            factor.setOperators(operator)
            with within_solve(self._V.dm, outer.dm):
                set_up(factor)
        self._smoother = None
        has_fixed = any(matrix.comm.allgather((u | w | balance | potential).any()))
        if has_fixed or self._blocks.contrast > _HIGH_CONTRAST:
            self._smoother = _Smoother(matrix, pair)

    def solve(self, right: Sequence[Array], transposed: bool) -> Sequence[Array]:
        first, second = right
        if self._smoother is None:
            return (self._transposed if transposed else self._forward)(first, second)
        if transposed:
            return self._smoother.before(self._transposed, first, second)
        return self._smoother.after(self._forward, first, second)

    def _forward(self, f: Array, g: Array) -> tuple[Array, Array]:
        """The three formulas, on equations and a w that are given the signs of the blocks."""
        left, right = self._factors
        signs = self._blocks.signs
        g = -signs["A"] * g
        right_side = self._free_left * (signs["B"] * f + self._ratio * g)
        t = self._apply(left.apply, right_side) * BalancedLeftPC.factor  # which L does not have
        mass_t = signs["M"] * self._apply(self._mass.mult, t)
        u = self._apply(right.apply, self._free_right * (mass_t - g))
        return u, signs["B"] * signs["C"] * self._free_w * (t - self._right * u)

    def _transposed(self, u: Array, w: Array) -> tuple[Array, Array]:
        left, right = self._factors
        signs = self._blocks.signs
        w = signs["B"] * signs["C"] * self._free_w * w
        p = self._free_right * self._apply(right.applyTranspose, u - self._right * w)
        t = w + signs["M"] * self._apply(self._mass.multTranspose, p)
        f = self._free_left * self._apply(left.applyTranspose, t) * BalancedLeftPC.factor
        return signs["B"] * f, -signs["A"] * (self._ratio * f - p)

    def _apply(self, operation: Callable[[PETSc.Vec, PETSc.Vec], None], values: Array) -> Array:
        self._x.array_w[:] = values
        operation(self._x, self._y)
        return self._y.array_r.copy()

    def _factor(self, outer: Outer, side: str) -> PETSc.PC:
        factor = PETSc.PC().create(outer.comm)
        factor.setDM(self._V.dm)
        factor.setOptionsPrefix(f"{outer.prefix}fieldsplit_1_{side}_")
        factor.setFromOptions()
        return factor

    def _function(self, values: Array) -> fd.Function:
        function = fd.Function(self._V)
        with function.dat.vec_wo as vector:
            vector.array_w[:] = values
        return function

    def _at_nodes(self, weight: fd.Function) -> Array:
        if weight.function_space() != self._V:
            weight = fd.Function(self._V).interpolate(weight)
        with weight.dat.vec_ro as vector:
            return vector.array_r.copy()


class _Smoother:
    """Block ILU on a pair, with its equations in the order that gives each fixed unknown a 1."""

    def __init__(self, matrix: BlockMatrix, pair: Pair) -> None:
        is_standard = matrix.has_same_fixed(pair.u, pair.balance)
        is_standard &= matrix.has_same_fixed(pair.w, pair.potential)
        self._order = slice(None, None, 1 if is_standard else -1)
        mats = matrix.constrained([pair.balance, pair.potential][self._order], (pair.u, pair.w))
        self._mat = interleaved_blocks(mats)
        self._ilu = block_ilu(self._mat, levels=0)
        self._b, self._x = self._mat.createVecs()
        self._residual = self._b.duplicate()

    def after(self, solve: _Solve, f: Array, g: Array) -> Sequence[Array]:
        """u and w by a solver, with a correction for the residual that it leaves."""
        _interleave([f, g][self._order], self._b)
        _interleave(solve(f, g), self._x)
        self._mat.mult(self._x, self._residual)
        self._residual.aypx(-1, self._b)
        self._ilu.apply(self._residual, self._b)
        self._x.axpy(1, self._b)
        return _fields_of(self._x)

    def before(self, transposed_solve: _Solve, u: Array, w: Array) -> Sequence[Array]:
        """The transpose of `after`."""
        _interleave((u, w), self._b)
        self._ilu.applyTranspose(self._b, self._x)
        self._mat.multTranspose(self._x, self._residual)
        self._residual.aypx(-1, self._b)
        f, g = transposed_solve(*_fields_of(self._residual))
        smoothed_f, smoothed_g = _fields_of(self._x)[self._order]
        return f + smoothed_f, g + smoothed_g


def _interleave(fields: Sequence[Array], vector: PETSc.Vec) -> None:
    by_node = vector.array_w.reshape(-1, len(fields))
    for number, values in enumerate(fields):
        by_node[:, number] = values


def _fields_of(vector: PETSc.Vec) -> Sequence[Array]:
    return list(vector.array_r.reshape(-1, 2).T.copy())
