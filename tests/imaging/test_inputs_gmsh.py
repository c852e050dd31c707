"""Gmsh domains, through case files."""

import struct

import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay

from tumor_firedrake.case import load_case
from tumor_firedrake.support.errors import InputError

# The square [−1, 1]² as two triangles, one of them clockwise, and a node that no cell uses. The
# bottom is in the groups 1 and 7, the right side in 7, the diagonal in 3, and the rest in none.
NAMES = '$PhysicalNames\n2\n1 7 "Vessel wall"\n2 9 "tissue"\n$EndPhysicalNames\n'
POINTS = [(-1, -1, 0), (5, 5, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)]
VERSION_2 = f"""$MeshFormat
2.2 0 8
$EndMeshFormat
{NAMES}$Nodes
5
1 -1 -1 0
2 5 5 0
3 1 -1 0
4 1 1 0
5 -1 1 0
$EndNodes
$Elements
7
1 1 2 1 1 1 3
2 1 2 7 1 1 3
3 1 2 7 2 3 4
4 1 2 3 3 1 4
5 2 2 9 1 1 3 4
6 2 2 9 1 1 5 4
7 2 2 10 1 1 5 4
$EndElements
"""


def version_4(binary):
    """The same mesh in format 4.1, with its surface in no group."""
    box = [0] * 6
    sections = {
        "Entities": [
            ("4Q", 0, 3, 1, 0),
            ("i6dQ2iQ", 1, *box, 2, 1, 7, 0),
            ("i6dQiQ", 2, *box, 1, 7, 0),
            ("i6dQiQ", 3, *box, 1, 3, 0),
            ("i6dQQ2i", 1, *box, 0, 2, 1, -2),
        ],
        "Nodes": [
            ("4Q", 1, 5, 1, 5),
            ("3iQ", 2, 1, 0, 5),
            ("5Q", 1, 2, 3, 4, 5),
            *(("3d", *point) for point in POINTS),
        ],
        "Elements": [
            ("4Q", 4, 5, 1, 5),
            ("3i4Q", 1, 1, 1, 1, 1, 1, 3),
            ("3i4Q", 1, 2, 1, 1, 2, 3, 4),
            ("3i4Q", 1, 3, 1, 1, 3, 1, 4),
            ("3i9Q", 2, 1, 2, 2, 4, 1, 3, 4, 5, 1, 5, 4),
        ],
    }
    header = b"4.1 1 8\n" + struct.pack("i", 1) if binary else b"4.1 0 8"
    data = b"$MeshFormat\n" + header + b"\n$EndMeshFormat\n" + NAMES.encode()
    for name, rows in sections.items():
        if binary:
            body = b"".join(struct.pack(f"={code}", *row) for code, *row in rows)
        else:
            body = "\n".join(" ".join(map(str, row)) for _, *row in rows).encode()
        data += f"${name}\n".encode() + body + f"\n$End{name}\n".encode()
    return data


FILES = {
    "2.2": VERSION_2.encode(),
    "2.2 from Windows": VERSION_2.replace("\n", "\r\n").encode("utf-16"),
    "4.1": version_4(binary=False),
    "4.1 binary": version_4(binary=True),
}


@pytest.fixture
def load(tmp_path):
    def load(data, *overrides, name="hknz_single"):
        (tmp_path / "organ.msh").write_bytes(data)
        return load_case(name, [f"domain.mesh={tmp_path / 'organ.msh'}", *overrides])

    return load


def tags_by_midpoint(grid):
    middles = grid.points[grid.facets].mean(axis=1)
    return dict(zip(map(tuple, middles.tolist()), grid.tags.tolist(), strict=True))


@pytest.mark.parametrize("kind", FILES)
def test_plane_mesh(load, kind, tmp_path):
    case = load(FILES[kind], "refinement.levels=3")
    grid = case.domain
    assert (case.supply, case.bounds) == (None, ((-1, -1), (1, 1)))
    assert grid.points.tolist() == [[-1, -1], [1, -1], [1, 1], [-1, 1]]
    corners = grid.points[grid.cells]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]) == pytest.approx([4, 4])
    assert tags_by_midpoint(grid) == {(0, -1): 1, (1, 0): 7, (0, 1): 8, (-1, 0): 8}

    saved = load(FILES[kind], "domain.supply=vessel wall").save(tmp_path / "run")
    (tmp_path / "organ.msh").unlink()
    case = load_case(saved)
    assert case.supply == (7,)
    assert tags_by_midpoint(case.domain) == {(0, -1): 7, (1, 0): 7, (0, 1): 8, (-1, 0): 8}


def test_binary_tetrahedra(load, tmp_path):
    points = np.array([[-1, -1, -1], [5, -1, -1], [-1, 5, -1], [-1, -1, 5]], float)
    tags = {"gmsh:physical": [[4], [1]], "gmsh:geometrical": [[1], [1]]}
    cells = [("triangle", [[0, 1, 2]]), ("tetra", [[0, 2, 1, 3]])]
    meshio.gmsh.write(tmp_path / "tet.msh", meshio.Mesh(points, cells, cell_data=tags), "2.2")
    case = load((tmp_path / "tet.msh").read_bytes(), "domain.supply=[4]", name="hknz_two_3d")
    assert case.supply == (4,)
    assert tags_by_midpoint(case.domain) == {
        (1, 1, -1): 4,
        (1, -1, 1): 5,
        (-1, 1, 1): 5,
        (1, 1, 1): 5,
    }


@pytest.mark.parametrize(
    "old, new, overrides, message",
    [
        ("", "", ["domain.supply=3"], r"on the boundary are: 1, 7 \(vessel wall\)"),
        ("", "", ["domain.supply=vesel wall"], "did you mean vessel wall"),
        ("", "", ["domain.supply=[]"], "domain.supply must list"),
        ("", "", ["domain.cells=[2, 2]"], "domain.cells is not for a Gmsh mesh"),
        ("", "", ["limits.nodes=4"], "5 nodes .* limits.nodes"),
        ("2.2 0 8", "3.0 0 8", [], "format 2.2 or 4.1"),
        ("4 1 1 0", "4 1 1 1", [], "do not lie in a plane"),
        ("4 1 1 0", "4 1 nan 0", [], "not finite"),
        ("4 1 1 0", "4 0 -1 0", [], "no volume"),
        ("5 2 2 9 1 1 3 4", "5 3 2 9 1 1 3 4 5", [], "has quad cells"),
        ("5 2 2 9 1 1 3 4", "5 2 2 9 1 1 5 4", ["initial.centers=[[0.6, -0.6]]"], "lies outside"),
    ],
)
def test_bad_meshes_are_refused(load, old, new, overrides, message):
    with pytest.raises(InputError, match=message):
        load(VERSION_2.replace(old, new).encode(), *overrides)


@pytest.mark.parametrize("kind", FILES)
def test_truncated_meshes_are_refused(load, kind):
    for size in range(0, len(FILES[kind]) - 4, 13):
        with pytest.raises(InputError, match="domain.mesh: .*organ.msh"):
            load(FILES[kind][:size])


def text_of(*regions):
    """A file of format 2.2 from the points and cells of regions that share no node."""
    nodes, elements, names = [], [], []
    for tag, (points, cells) in enumerate(regions, 1):
        names.append(f'{len(points[0])} {tag} "part {tag}"')
        for cell in np.add(cells, len(nodes) + 1):
            elements.append([2 if len(cell) == 3 else 4, 2, tag, tag, *cell])
        nodes += [[*point, 0][:3] for point in points]
    text = "$MeshFormat\n2.200000 0 8\n$EndMeshFormat\n"
    sections = {"PhysicalNames": names}
    for name, rows in [("Nodes", nodes), ("Elements", elements)]:
        sections[name] = [" ".join(map(str, [n, *row])) for n, row in enumerate(rows, 1)]
    for name, rows in sections.items():
        text += "\n".join([f"${name}", str(len(rows)), *rows, f"$End{name}\n"])
    return text.encode()


def block(lower, upper, count=2):
    axes = np.meshgrid(*np.linspace(lower, upper, count).T)
    points = np.stack(axes, axis=-1).reshape(-1, len(lower))
    cells = Delaunay(points).simplices
    return points, cells[np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-9]


LEFT = block([-1, -1], [0, 1])
KITE = [(-1, 0), (0, -1), (0, 1), (1, 0), (0, 0)]
CORNER = np.vstack([np.zeros(3), np.eye(3)]), [[0, 1, 2, 3]]
MISFITS = {
    "double nodes": ([LEFT, block([0, -1], [1, 1])], '"part 1" and "part 2" are unglued'),
    "rounded nodes": ([LEFT, block([1e-6, -1], [1, 1])], "unglued"),
    "other nodes": ([LEFT, block([0, -0.9], [1, 0.8], 4)], "unglued"),
    "a hanging node": ([(KITE, [[0, 1, 2], [1, 3, 4], [4, 3, 2]])], 'of "part 1" are unglued'),
    "overlap": ([LEFT, block([-0.3, -1], [1, 1])], '"part 1" and "part 2" overlap'),
    "corners": ([LEFT, block([-0.2, 0.7], [1, 3])], "overlap"),
    "one within another": ([block([-1, -1], [1, 1]), block([0.1, 0.1], [0.2, 0.2])], "overlap"),
    "twice": ([LEFT, LEFT], "overlap"),
    "a fold": ([([*KITE[:3], (-0.5, 0)], [[0, 1, 2], [1, 2, 3]])], "overlap"),
    "tetrahedra": ([CORNER, (CORNER[0] * [-1, 1, 1], CORNER[1])], "unglued"),
    "nested tetrahedra": ([CORNER, (CORNER[0] / 9 + 0.1, CORNER[1])], "overlap"),
}


@pytest.mark.parametrize("kind", MISFITS)
def test_regions_that_do_not_fit_together_are_refused(load, kind):
    regions, message = MISFITS[kind]
    with pytest.raises(InputError, match=f"{message}.*BooleanFragments"):
        load(text_of(*regions))


@pytest.mark.parametrize("name, dimension", [("hknz_single", 2), ("hknz_two_3d", 3)])
def test_slivers_and_holes_fit_together(load, name, dimension):
    points = np.random.default_rng(0).uniform(-1, 1, (400, dimension))
    cells = Delaunay(points).simplices
    cells = cells[np.linalg.norm(points[cells].mean(axis=1) - 0.6, axis=1) > 0.2]
    assert len(load(text_of((points, cells)), name=name).domain.cells) == len(cells)


def test_separate_pieces_are_noted(load):
    assert "2 separate pieces" in load(text_of(LEFT, block([0.1, -1], [1, 1]))).warnings()[0]
