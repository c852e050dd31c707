"""The terms of a scalar bilinear form that couple neighbouring nodes, as compressed rows.

Both classes give the row starts, global columns and values of this rank's own rows. The values
hold until the next assembly.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TypeVar
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake.assemble import get_assembler
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from firedrake.tsfc_interface import compile_form
from pyop2 import op2
from tsfc.kernel_args import (
    CoefficientKernelArg,
    ConstantKernelArg,
    CoordinatesKernelArg,
    OutputKernelArg,
)
from tsfc.ufl_utils import extract_firedrake_constants

from ..support.data import Array
from ..support.forest import StarForest
from ..support.functions import is_real
from ..support.sparse import rows_matrix

Key = TypeVar("Key")

_PLAIN = (OutputKernelArg, CoordinatesKernelArg, CoefficientKernelArg, ConstantKernelArg)
_patterns: "WeakKeyDictionary[op2.Map, _Pattern]" = WeakKeyDictionary()


def assemblers(forms: Mapping[Key, ufl.Form], V: WithGeometry) -> dict[Key, "Scattered | Inserted"]:
    """One for each form on the space V, all with the same pattern."""
    kinds = {term.integral_type() for form in forms.values() for term in form.integrals()}
    if kinds == {"cell"} and all(Scattered.applies(form, V) for form in forms.values()):
        return {key: Scattered(form, V) for key, form in forms.items()}
    return {key: Inserted(form, sorted({"cell"} | kinds)) for key, form in forms.items()}


class Inserted:
    """Firedrake's assembly into a matrix with the pattern of some `kinds` of integral."""

    def __init__(self, form: ufl.Form, kinds: Sequence[str]) -> None:
        self._assembler = get_assembler(form, mat_type="aij", allocation_integral_types=kinds)
        self._matrix = self._assembler.allocate()
        self._kinds = kinds

    def like(self, form: ufl.Form) -> "Inserted":
        """Another form's assembler, with the same pattern."""
        return Inserted(form, self._kinds)

    def assemble(self) -> tuple[Array, Array, Array]:
        """The row starts, global columns and values."""
        self._assembler.assemble(tensor=self._matrix)
        return self._matrix.petscmat.getValuesCSR()


class Scattered:
    """Firedrake's kernels, adding to entries whose places are known beforehand.

    PETSc would search for each entry anew, which takes several times as long as the kernel.
    """

    def __init__(self, form: ufl.Form, V: WithGeometry) -> None:
        cells = V.cell_node_map()
        if cells not in _patterns:
            _patterns[cells] = _Pattern(V)
        self._pattern = _patterns[cells]
        mesh = V.mesh()
        self._values = op2.Dat(self._pattern.slots.toset, dtype=PETSc.ScalarType)
        self._loops = []
        constants = extract_firedrake_constants(form)
        for kernel in (part.kinfo for part in compile_form(form, "form")):
            numbers = kernel.coefficient_numbers
            given = form.coefficients()
            fields = [given[i].subfunctions[j] for i, parts in numbers for j in parts]
            reads = [_read(field) for field in (mesh.coordinates, *fields)]
            reads += [constants[i].dat(op2.READ) for i in kernel.constant_numbers]
            sums = self._values(op2.INC, self._pattern.slots)
            self._loops.append(op2.ParLoop(kernel.kernel, mesh.cell_set, sums, *reads))

    def like(self, form: ufl.Form) -> "Scattered":
        """Another form's assembler, with the same pattern."""
        return Scattered(form, form.arguments()[0].function_space())

    @staticmethod
    def applies(form: ufl.Form, V: WithGeometry) -> bool:
        """Whether its integrals are over one whole mesh, and need only functions and constants."""
        mesh = V.mesh()
        terms = form.integrals()
        whole = all(t.subdomain_id() == "everywhere" and t.subdomain_data() is None for t in terms)
        alone = set(ufl.domain.extract_domains(form)) == {mesh} and not mesh.extruded
        if not whole or not alone or V.boundary_set or form.base_form_operators():
            return False
        kernels = [part.kinfo for part in compile_form(form, "form")]
        return all(isinstance(a, _PLAIN) for kernel in kernels for a in kernel.arguments)

    def assemble(self) -> tuple[Array, Array, Array]:
        """The row starts, global columns and values."""
        self._values.zero()
        for loop in self._loops:
            loop()
        return self._pattern.starts, self._pattern.columns, self._pattern.own(self._values.data_ro)


def _read(field: fd.Function) -> object:
    """The argument by which a loop over the cells reads a function."""
    if is_real(field):
        return field.dat(op2.READ)
    return field.dat(op2.READ, field.cell_node_map())


class _Pattern:
    """The entries that cells give. `slots` has each cell's, among this rank's and then others'."""

    def __init__(self, V: WithGeometry) -> None:
        cells = V.cell_node_map()
        self._comm = V.comm
        nodes = cells.values
        number = V.dof_dset.lgmap.indices
        own = V.dof_dset.size
        touches = rows_matrix(nodes, np.ones(nodes.shape, dtype=bool), len(number))
        local = _counted(touches.T.tocsr() @ touches)
        slots = np.zeros((len(cells.values_with_halo), cells.arity**2), dtype=PETSc.IntType)
        _find_entries(local, nodes, slots[: len(nodes)].reshape(-1, cells.arity, cells.arity))
        rows = local
        if self._comm.size > 1:
            rows, moved = self._exchange_pattern(local, number, own)
            slots = moved[slots]
        self.starts, self.columns = (a.astype(PETSc.IntType) for a in (rows.indptr, rows.indices))
        size = rows.nnz + local.nnz - local.indptr[own]
        entries = op2.Set(int(size), comm=self._comm)
        self.slots = op2.Map(cells.iterset, entries, cells.arity**2, slots)

    def _exchange_pattern(
        self, local: sp.csr_array, number: Array, own: int
    ) -> tuple[sp.csr_array, Array]:
        """The own rows with what other ranks add to them, and the new place of each entry."""
        comm = self._comm
        mine = local.indptr[own]
        pairs = number[np.array(local.tocoo().coords)]
        ends = np.cumsum(comm.allgather(own))
        owner = np.searchsorted(ends, pairs[0, mine:], side="right")
        self._post = StarForest.to_ranks(comm, owner)
        pairs = np.hstack([pairs[:, :mine], self._post.send(pairs[:, mine:].T).T])
        pairs[0] -= ends[comm.rank] - own
        rows = _counted(sp.csr_array((np.ones(pairs.shape[1], bool), pairs), (own, ends[-1])))
        places = rows[pairs[0], pairs[1]] if pairs.size else pairs[0]
        self._received = places[mine:]
        return rows, np.concatenate([places[:mine], rows.nnz + np.arange(len(owner))])

    def own(self, values: Array) -> Array:
        """The values of this rank's rows, with what the other ranks add to them."""
        found = values[: len(self.columns)]
        others = values[len(self.columns) :]
        if self._comm.size > 1:
            found = found.copy()
            np.add.at(found, self._received, self._post.send(others))
        return found


def _find_entries(pattern: sp.csr_array, nodes: Array, slots: Array) -> None:
    """Put into slots[cell, i, j] the place of the entry for a cell's nodes i and j.

    The pattern is symmetric, so only the entries with i < j have to be searched for.
    """
    if not len(nodes):
        return
    diagonal = pattern.diagonal()
    mirrored = pattern.T.tocsr().data
    for i in range(nodes.shape[1]):
        slots[:, i, i] = diagonal[nodes[:, i]]
    for i, j in combinations(range(nodes.shape[1]), 2):
        places = pattern[nodes[:, i], nodes[:, j]]
        slots[:, i, j] = places
        slots[:, j, i] = mirrored[places]


def _counted(matrix: sp.csr_array) -> sp.csr_array:
    """The same pattern with sorted rows, holding the place of each entry."""
    matrix.sort_indices()
    places = np.arange(matrix.nnz, dtype=PETSc.IntType)
    return sp.csr_array((places, matrix.indices, matrix.indptr), matrix.shape)
