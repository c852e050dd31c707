"""What the pictures show of a snapshot: plane sections and the surface u = 0, mirrored in full."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..meshing.geometry import ZeroSet, as_simplices, crossed_cells
from ..support.data import Array, Snapshot

_TETRAHEDRON_FACES = [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]
_HEXAHEDRON_FACES = [
    [0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7],
]  # fmt: skip


@dataclass(frozen=True, eq=False)
class Section:
    """The fields in a plane, on triangles that share no vertices.

    Attributes:
        axes: the two axes of the domain that span the plane.
        triangles: their corners' coordinates, of the shape (n, 3, 2).
        u, sigma, species: the values at those corners, each of the shape (n, 3).
        edges: the ends of the mesh's lines in the plane, of the shape (m, 2, 2).
    """

    axes: tuple[int, ...]
    triangles: Array
    u: Array
    sigma: Array
    edges: Array
    species: dict[str, Array]

    def field(self, name: str) -> Array:
        """The nutrient, `"sigma"`, or a species, at the corners of the triangles."""
        return self.sigma if name == "sigma" else self.species[name]

    def interface(self) -> Array:
        """The line u = 0 as segments."""
        corners = np.arange(self.u.size).reshape(-1, 3)
        return ZeroSet(corners, self.u.ravel()).interpolate(self.triangles.reshape(-1, 2))

    def within(self, window: Array) -> "Section":
        """The part that can be seen between a lower and an upper corner."""
        seen = _overlap(self.triangles, window)
        edges = self.edges[_overlap(self.edges, window)]
        return _section(self, lambda values: values[seen], self.axes, self.triangles[seen], edges)


class Scene:
    """A snapshot as the pictures show it: whole, even if only a symmetric part was computed.

    `mirrors` lists the axes along which the domain's lower face is a mirror plane. `bounds` holds
    the lower and upper corner of the domain with its mirror images.
    """

    def __init__(self, snapshot: Snapshot, mirrors: Sequence[int] = ()) -> None:
        self.snapshot = snapshot
        self.dimension = snapshot.points.shape[1]
        self._mirrors = {axis: snapshot.points[:, axis].min() for axis in mirrors}
        self.bounds = self._bounds(snapshot.points)

    def tumor_bounds(self) -> Array | None:
        """The lower and upper corner of the cells in which u exceeds 0, if there are any."""
        covered = self.snapshot.u > 0
        covered[crossed_cells(self.snapshot.cells, self.snapshot.u)] = True
        return self._bounds(self.snapshot.points[covered]) if covered.any() else None

    def position_through_tumor(self, normal: int) -> float:
        """Where along an axis to slice: the tumor's middle, unless that falls into a gap."""
        inside = self.snapshot.points[self.snapshot.u > 0]
        middle = float((self._bounds(inside) if len(inside) else self.bounds)[:, normal].mean())
        if not len(inside) or (self.section(normal, middle).u > 0).any():
            return middle
        return float(np.quantile(inside[:, normal], 0.75, method="nearest"))

    def section(self, normal: int = 2, position: float = 0.0) -> Section:
        """The whole of a 2D scene, or the plane at `position` along an axis of a 3D one."""
        section = self._flat() if self.dimension == 2 else self._slice(normal, position)
        for column, axis in enumerate(section.axes):
            if axis in self._mirrors:
                triangles = _with_image(section.triangles, column, self._mirrors[axis])
                edges = _with_image(section.edges, column, self._mirrors[axis])
                section = _section(
                    section, lambda values: np.tile(values, (2, 1)), section.axes, triangles, edges
                )
        return section

    def isosurface(self) -> tuple[Array, Array]:
        """The triangles of u = 0 and the outward unit normals at their corners.

        Both have the shape (n, 3, 3), and include the mirror images. The normals are averaged over
        neighbouring triangles, for smooth shading.
        """
        points = self.snapshot.points
        u = self.snapshot.u
        cut = ZeroSet(as_simplices(crossed_cells(self.snapshot.cells, u), 3), u)
        triangles = cut.interpolate(points)
        areas = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
        inner = cut.edges[..., 0]
        outer = cut.edges[..., 1]
        outward = points[outer[:, 0]] - points[inner[:, 0]]
        areas *= np.sign(np.einsum("ij,ij->i", areas, outward))[:, None]
        # Averaging the facets' normals at the mesh's nodes makes the shading smooth.
        nodes = np.hstack([inner, outer]).ravel()
        nodal = np.column_stack(
            [np.bincount(nodes, np.repeat(part, 6), len(points)) for part in areas.T]
        )
        for axis, position in self._mirrors.items():
            nodal[points[:, axis] < position + self._round_off(axis), axis] = 0
        normals = _unit(cut.interpolate(_unit(nodal)))
        for axis, position in self._mirrors.items():
            triangles = _with_image(triangles, axis, position)
            normals = _with_image(normals, axis, 0.0)
        return triangles, normals

    def _flat(self) -> Section:
        """The section of a 2D scene, without its mirror images."""
        snapshot = self.snapshot
        cells = self.snapshot.cells
        triangles = as_simplices(cells, 2)
        edges = np.stack([cells, np.roll(cells, 1, axis=1)], axis=-1).reshape(-1, 2)
        points = snapshot.points
        return _section(snapshot, lambda f: f[triangles], (0, 1), points[triangles], points[edges])

    def _slice(self, normal: int, position: float) -> Section:
        """A plane of a 3D scene, without its mirror images: the zero set of the height above it."""
        snapshot = self.snapshot
        if normal in self._mirrors:
            position = self._mirrors[normal] + abs(position - self._mirrors[normal])
        axes = tuple(axis for axis in range(3) if axis != normal)
        # A plane that holds faces of the mesh must cut the cells on one side of it.
        shift = self._round_off(normal) * (1 if position < self.bounds[1, normal] else -1)
        height = snapshot.points[:, normal] - position - shift
        cells = crossed_cells(snapshot.cells, height)
        if cells.shape[1] == 4:
            faces = cells[:, _TETRAHEDRON_FACES]
        else:
            faces = as_simplices(cells[:, _HEXAHEDRON_FACES].reshape(-1, 4), 2)
        plane = snapshot.points[:, axes]
        cut = ZeroSet(as_simplices(cells, 3), height)
        triangles = cut.interpolate(plane)
        sides = triangles[:, 1:] - triangles[:, :1]
        visible = abs(np.linalg.det(sides)) > 100 * abs(shift) * np.ptp(self.bounds, axis=0).max()
        edges = ZeroSet(faces.reshape(-1, 3), height).interpolate(plane)
        return _section(
            snapshot, lambda f: cut.interpolate(f)[visible], axes, triangles[visible], edges
        )

    def _round_off(self, axis: int) -> float:
        return float(1e-12 * abs(self.bounds[:, axis]).max())

    def _bounds(self, points: Array) -> Array:
        """The corners of the box about some points and their mirror images."""
        bounds = np.array([points.min(axis=0), points.max(axis=0)])
        for axis, position in self._mirrors.items():
            bounds[0, axis] = 2 * position - bounds[1, axis]
        return bounds


def window_around(scenes: Sequence[Scene], margin: float = 0.35) -> Array:
    """A square or cube that holds the tumor in every scene, as far as the domain extends.

    The result is its lower and upper corner. It is wider than the tumors by the fraction `margin`,
    and is the whole domain if it would be nearly that, or if there is no tumor.
    """
    domain = scenes[0].bounds
    tumors = [bounds for bounds in map(Scene.tumor_bounds, scenes) if bounds is not None]
    if not tumors:
        return domain
    corners = np.vstack(tumors)
    lower = corners.min(axis=0)
    upper = corners.max(axis=0)
    width = (1 + margin) * (upper - lower).max()
    if width == 0 or width > (1 - margin / 2) * np.ptp(domain, axis=0).max():
        return domain
    return square_inside(domain, (lower + upper) / 2, width)


def square_inside(bounds: Array, center: Array, width: float) -> Array:
    """The square or cube of this width that is nearest to `center`, cut to fit the bounds."""
    widths = np.minimum(width, np.ptp(bounds, axis=0))
    lower = np.clip(center - widths / 2, bounds[0], bounds[1] - widths)
    return np.array([lower, lower + widths])


def _section(
    source: Snapshot | Section,
    at_corners: Callable[[Array], Array],
    axes: tuple[int, ...],
    triangles: Array,
    edges: Array,
) -> Section:
    """A section whose fields are those of `source`, taken to its corners by `at_corners`."""
    species = {name: at_corners(values) for name, values in source.species.items()}
    return Section(axes, triangles, at_corners(source.u), at_corners(source.sigma), edges, species)


def _with_image(coordinates: Array, column: int, position: float) -> Array:
    """The coordinates, and then their mirror image in the plane where `column` is `position`."""
    image = coordinates.copy()
    image[..., column] = 2 * position - image[..., column]
    return np.concatenate([coordinates, image])


def _overlap(shapes: Array, window: Array) -> Array:
    """Whether the box about each segment or triangle meets the window."""
    corners = list(shapes.swapaxes(0, 1))
    lower = np.minimum.reduce(corners)
    upper = np.maximum.reduce(corners)
    return ((upper >= window[0]) & (lower <= window[1])).all(axis=1)


def _unit(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)
