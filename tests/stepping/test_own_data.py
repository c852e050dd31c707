"""A mask on a Gmsh domain, from the files to the result."""

import meshio
import numpy as np
from PIL import Image
from scipy.spatial import Delaunay

from tumor_firedrake.cli import main

CASE = """
model = "glss"
parameters = { epsilon = 0.03, consumption = 20, chemotaxis = 1 }
domain = { mesh = "uneven.msh", supply = [7] }
refinement = { levels = 3 }
initial = { shape = "mask", file = "tumor.png" }
time = { step = 1e-3, end = 3e-3 }
"""


def test_mask_grows_on_a_refined_gmsh_domain(tmp_path):
    points = np.indices((7, 7)).reshape(2, -1).T / 6
    inner = ((points > 0) & (points < 1)).all(axis=1)
    points[inner] += np.random.default_rng(0).uniform(-0.04, 0.04, (inner.sum(), 2))
    right = np.flatnonzero(points[:, 0] == 1)
    cells = [("triangle", Delaunay(points).simplices), ("line", np.c_[right[:-1], right[1:]])]
    tags = [np.full(len(cells[0][1]), 1), np.full(6, 7)]
    mesh = meshio.Mesh(points, cells, cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags})
    mesh.write(tmp_path / "uneven.msh", file_format="gmsh22")
    row, column = np.indices((80, 80))
    tumor = np.hypot(row - 30, (column - 35) / 1.4) < 15
    Image.fromarray(tumor).save(tmp_path / "tumor.png")
    (tmp_path / "case.toml").write_text(CASE)

    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "run")]) == 0
    final = np.load(tmp_path / "run/final.npz")
    x, sigma = final["points"][:, 0], final["sigma"]
    assert len(x) > 1000
    np.testing.assert_allclose(sigma[x == 1], 1)
    assert sigma[x == 0].max() < 0.6
    grown = np.array(Image.open(tmp_path / "run/final_mask.png")) > 0
    assert (grown != tumor).sum() < 0.1 * tumor.sum()
