"""The cell sizes that functions other than u ask for, by their error of linear interpolation.

Each size follows from a point's own neighbourhood and one scale of the function.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..support.data import Array
from ..support.ranks import rows_of_rank, together
from ..support.sparse import rows_matrix
from .cells import cell_sizes, inverse_edges
from .nodes import Nodes

_MOST_SAMPLES = 2e7
_BATCH = 200_000  # samples that are evaluated at once
_HALF_WIDTHS = (1, 2, 4, 8)  # of narrow features, in samples
_CELLS_ACROSS = 12  # a narrow feature, so that even one with sharp edges has its integral to 10%


@dataclass(frozen=True, eq=False)
class Demand:
    """Cells within `radius` of each of the `points` are to be at most its entry in `sizes`.

    Each rank has some of the points, which need not be near its cells.
    """

    points: Array
    sizes: Array
    radius: float = 0.0

    @classmethod
    def union(cls, demands: Iterable["Demand"], dimension: int) -> "Demand":
        """All that some demands ask for together."""
        parts = [cls(np.empty((0, dimension)), np.empty(0)), *demands]
        points = np.concatenate([part.points for part in parts])
        sizes = np.concatenate([part.sizes for part in parts])
        return cls(points, sizes, max(part.radius for part in parts))

    def smallest(self, comm: MPI.Comm) -> float:
        """The least size that any rank asks for; infinite if none asks for any."""
        return float(comm.allreduce(self.sizes.min(initial=np.inf), op=MPI.MIN))

    def nodes(self, comm: MPI.Comm) -> float:
        """About the nodes that all ranks ask for, if the points lie `radius` apart."""
        return float(comm.allreduce(((self.radius / self.sizes) ** self.points.shape[1]).sum()))

    def where(self, chosen: Array) -> "Demand":
        """The demand at some of its points only."""
        return Demand(self.points[chosen], self.sizes[chosen], self.radius)

    def at_least(self, size: float | Array) -> "Demand":
        """The demand with no cell below a size."""
        return Demand(self.points, np.maximum(self.sizes, size), self.radius)


class GradientJumps:
    """The interpolation error of P1 fields, from their gradients about each node.

    In one dimension the two slopes at a node differ from their mean by h|f″|/2, and the error is
    h²|f″|/8. So the error is taken as h/4 times the standard deviation of the gradient over the
    node's cells, in the manner of Zienkiewicz and Zhu. `sizes` has the largest h at each node.
    Every method is collective.
    """

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        grid = nodes.part.grid
        self._corners = np.ascontiguousarray(grid.cells.T)
        self._inverse_edges = inverse_edges(grid.points, grid.cells)
        sizes = cell_sizes(grid.points, grid.cells)
        volumes = np.broadcast_to(sizes[:, None] ** grid.dimension, grid.cells.shape)
        self._patches = rows_matrix(grid.cells, volumes, len(grid.points)).T
        self._volumes = nodes.collect(self._patches.sum(axis=1), MPI.SUM)
        largest = np.zeros(len(grid.points))
        np.maximum.at(largest, grid.cells.ravel(), np.repeat(sizes, grid.cells.shape[1]))
        self.sizes = nodes.collect(largest, MPI.MAX)

    def gradient_sizes(self, values: Array) -> Array:
        """The root mean square of the gradient over each node's cells."""
        gradients = self._gradients(values)
        return np.asarray(np.sqrt(self._mean(np.einsum("ic,ic->c", gradients, gradients))))

    def errors(self, values: Array) -> Array:
        """The estimated interpolation error at each node."""
        gradients = self._gradients(values)
        mean_square = self._mean(np.einsum("ic,ic->c", gradients, gradients))
        variance = mean_square - sum(self._mean(component) ** 2 for component in gradients)
        return np.asarray(self.sizes / 4 * np.sqrt(np.maximum(variance, 0)))

    def sizes_for(self, values: Array, allowed: float) -> Array:
        """The size at each node for which the error, which goes with h², is the allowed one."""
        ratios = np.maximum(self.errors(values) / max(allowed, 1e-300), 1e-12)
        return np.asarray(self.sizes / np.sqrt(ratios))

    def _mean(self, in_cells: Array) -> Array:
        """The mean over each own node's cells."""
        return self._nodes.collect(self._patches @ in_cells, MPI.SUM) / self._volumes

    def _gradients(self, values: Array) -> Array:
        """That in each cell, of the shape (dimension, cells)."""
        at_corners = self._nodes.at_vertices(values).take(self._corners)
        at_corners[1:] -= at_corners[0]
        return np.asarray(np.einsum("ijc,jc->ic", self._inverse_edges, at_corners[1:]))


class Scan:
    """A regular lattice over a box, which has a point in every ball of the diameter `width`.

    A box that would need too many points gets fewer, and `width` says what they are sure to find.
    Each rank samples a slab of the lattice's planes across the first axis.
    """

    def __init__(self, lower: Array, upper: Array, width: float, comm: MPI.Comm) -> None:
        self._comm = comm
        extents = upper - lower
        dimension = len(extents)
        fewest = (extents.prod() / _MOST_SAMPLES) ** (1 / dimension)
        self.width = max(width, fewest * math.sqrt(dimension))
        self.spacing = self.width / math.sqrt(dimension)
        counts = np.maximum(np.ceil(extents / self.spacing).astype(int) + 1, 3)
        self._axes = [np.linspace(*ends) for ends in zip(lower, upper, counts, strict=True)]

    def demand(self, function: Callable[[Array], Array], tolerance: float, finest: float) -> Demand:
        """What a function of points asks for, down to the size `finest` but for narrow features.

        Its error may be `tolerance` times its largest value, or times ten times its mean if that
        is less. The second bounds the error of its integral. Where it is NaN it asks for nothing.
        """
        comm = self._comm
        shape = [len(axis) for axis in self._axes]
        own = range(shape[0])[rows_of_rank(shape[0], comm)]
        margin = max(_HALF_WIDTHS)
        slab = range(max(own.start - margin, 0), min(own.stop + margin, shape[0]))
        values = self._values(function, slab, 1)
        magnitudes = np.abs(np.nan_to_num(values[own.start - slab.start : own.stop - slab.start]))
        largest = comm.allreduce(float(magnitudes.max(initial=0)), op=MPI.MAX)
        mean = comm.allreduce(magnitudes.sum(dtype=float)) / math.prod(shape)
        allowed = tolerance * min(largest, 10 * mean)
        del magnitudes

        parts = []
        stride = 1
        while min(shape) > 2 * stride:
            planes = range(0, shape[0], stride)
            inside = planes[-(-slab.start // stride) : -(-slab.stop // stride)]
            # The second differences at a plane of our own need two more on either side.
            first = inside.start // stride
            last = first + len(inside)
            before = planes[max(first - 2, 0) : first]
            sampled = (slice(inside.start - slab.start, None, stride),)
            sampled += (slice(None, None, stride),) * (values.ndim - 1)
            outer = [
                self._values(function, one, stride) for one in (before, planes[last : last + 2])
            ]
            coarse = np.concatenate([outer[0], values[sampled], outer[1]])
            errors = _midpoint_errors(coarse) if len(coarse) > 2 else np.zeros_like(coarse)
            found = np.argwhere(errors > allowed)
            errors = errors[tuple(found.T)]
            found[:, 0] += first - len(before)
            found *= stride
            is_own = (own.start <= found[:, 0]) & (found[:, 0] < own.stop)
            found = found[is_own]
            errors = errors[is_own]
            if stride == 1:
                parts.append(self._narrow_features(values, slab.start, found, errors))
            # The errors are those of cells twice the stride wide, and go with h².
            ratios = np.minimum(errors / allowed, 4 if stride > 1 else np.inf)
            sizes = 2 * stride * self.spacing / np.sqrt(ratios, dtype=float)
            parts.append(Demand(self._points(found), np.maximum(sizes, finest)))
            stride *= 2
        return Demand.union(parts, values.ndim)

    def _points(self, indices: Array) -> Array:
        return np.column_stack([axis[i] for axis, i in zip(self._axes, indices.T, strict=True)])

    def _values(self, function: Callable[[Array], Array], planes: range, stride: int) -> Array:
        """The samples in some planes, with a stride along the other axes."""
        shape = [len(planes), *(len(axis[::stride]) for axis in self._axes[1:])]
        values = np.empty(shape, dtype=np.float32)
        with together(self._comm), np.errstate(over="ignore"):
            for start in range(0, values.size, _BATCH):
                numbers = np.arange(start, min(start + _BATCH, values.size))
                indices = stride * np.column_stack(np.unravel_index(numbers, values.shape))
                indices[:, 0] += planes.start
                values.flat[numbers] = function(self._points(indices))
        values[np.isinf(values)] = np.nan
        return values

    def _narrow_features(self, values: Array, start: int, found: Array, errors: Array) -> Demand:
        """Those of the samples `found` that lie on a ridge or in a trough which is not resolved.

        Nodal quadrature gets the integral of a wide feature right even if its edges are sharp. A
        narrow one needs several cells across, however fine the interface's cells are. `values`
        begins at the plane `start`.
        """
        at = found - start * np.eye(1, values.ndim, dtype=int)
        middle = values[tuple(at.T)]
        heights = np.zeros((len(_HALF_WIDTHS), len(found)))
        for row, half_width in enumerate(_HALF_WIDTHS):
            for shift in half_width * np.eye(values.ndim, dtype=int):
                left, right = (middle - _mirrored(values, at + s) for s in (-shift, shift))
                height = np.where(left * right > 0, np.minimum(abs(left), abs(right)), 0)
                heights[row] = np.maximum(heights[row], height)
        height = heights.max(axis=0)
        narrow = (height > abs(middle) / 4) & (errors > height / 5)
        half_widths = np.array(_HALF_WIDTHS)[(heights > height / 2).argmax(axis=0)]
        sizes = 2 * half_widths * self.spacing / _CELLS_ACROSS
        return Demand(self._points(found), sizes, self.spacing).where(narrow)


def _midpoint_errors(values: Array) -> Array:
    """How far each sample is from the mean of its two neighbours, along the worst axis.

    A sample on a face gets the error of the next one inside.
    """
    errors = np.zeros_like(values)
    for axis in range(values.ndim):
        widths = [(1, 1) if other == axis else (0, 0) for other in range(values.ndim)]
        along = np.pad(np.abs(np.diff(values, 2, axis=axis)) / 2, widths, "edge")
        np.fmax(errors, along, out=errors)
    return errors


def _mirrored(values: Array, indices: Array) -> Array:
    """The samples at some indices, continued beyond each face as its mirror image."""
    last = np.array(values.shape) - 1
    return values[tuple(np.clip(last - abs(last - abs(indices)), 0, last).T)]
