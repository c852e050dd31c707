"""The outline's error against the radial solution: the tables of docs/accuracy.md.

Results are kept in OUT/outline_error.json, and what is there is not run again.
"""

import argparse
import json
import logging
import sys
from dataclasses import replace
from pathlib import Path

FLAGS, sys.argv[1:] = sys.argv[1:], []  # before PETSc can read them

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
import radial  # noqa: E402
from disc import Disc, truth  # noqa: E402
from scipy.spatial import Delaunay  # noqa: E402

from tumor_firedrake import GLSS, HKNZ  # noqa: E402
from tumor_firedrake.support.data import Grid  # noqa: E402

OTHER = {"surface_tension": 0.05, "chemotaxis": 3.0, "apoptosis": 0.1, "diffusivity": 2.0}
DISCS = {
    "disc": Disc(GLSS(), ripple=0.005),
    "slow": Disc(GLSS(proliferation=0.1, chemotaxis=2.0), 1.0, 4.0, 2.0),
    "wide": Disc(GLSS(epsilon=0.04, proliferation=1.0, **OTHER), 1.5, 8.0, 1.0, 0.005, 4),
    "thin": Disc(GLSS(epsilon=0.01, proliferation=2.0), 0.6, 3.0, 0.15, 0.002, 2),
    "uneven": Disc(GLSS(epsilon=0.03, proliferation=1.0), 1.0, 6.0, 0.8),
    "random": Disc(GLSS(), ripple=0.005),
    "restless": Disc(GLSS(epsilon=0.04), 1.0, 6.0, 1.5, 0.0025),
    "slow restless": Disc(GLSS(epsilon=0.04, proliferation=0.1), 1.0, 6.0, 1.5, 0.0025),
    "chemotactic": Disc(
        GLSS(epsilon=0.03, proliferation=1.0, chemotaxis=10.0), 1.5, 10.0, 0.7, 0.002
    ),
    "ball": Disc(GLSS(), 0.5, 3.0, 0.4, dim=3),
    "obstacle": Disc(GLSS(potential="obstacle"), end=1.0),
    "slow obstacle": Disc(
        GLSS(potential="obstacle", epsilon=0.04, proliferation=0.2), 1.0, 10.0, 1.5
    ),
    "fast obstacle": Disc(
        GLSS(potential="obstacle", epsilon=0.03, proliferation=1.5), 0.7, 3.0, 0.25
    ),
    "hknz": Disc(HKNZ(), 0.15, 1.0, 0.01),
    "slow hknz": Disc(HKNZ(epsilon=0.02, proliferation=0.3), 0.3, 1.5, 0.05),
}
LIMIT = Disc(GLSS(proliferation=1.0, chemotaxis=2.0), 0.8, 4.0, 0.5)


def uneven_mesh(side):
    """Cells that grow threefold along each axis, and so are stretched."""
    mesh = fd.RectangleMesh(14, 11, side, side, diagonal="crossed")
    x = mesh.coordinates.dat.data
    x *= (1 + x / side) / 2
    return mesh


def random_mesh(side, count=20):
    """Triangles between shaken points, with the tag 1 on the far sides."""
    lattice = np.indices((count + 1, count + 1)).reshape(2, -1).T
    shake = np.random.default_rng(0).uniform(-0.3, 0.3, lattice.shape) * (lattice % count > 0)
    mesh = Delaunay((lattice + shake) * side / count)
    far = mesh.convex_hull[(lattice[mesh.convex_hull] == count).all(axis=1).any(axis=1)]
    return Grid(mesh.points, mesh.simplices, far, np.ones(len(far), dtype=int))


def round_mesh(side):
    """A quarter disc. Where growth is slow, a box's corners change HKNZ's true outline by 2%."""
    mesh = fd.RectangleMesh(16, 16, side, side)
    x = mesh.coordinates.dat.data
    x *= radial.HOLDING[2] * (x.max(axis=1) / np.hypot(*x.T).clip(1e-9))[:, None]
    return mesh


def measured(disc, simulation, kept):
    exact = kept(f"truth of {disc}", lambda: truth(disc))
    return disc.measure(simulation, exact) | {"warnings": len(simulation.warnings)}


def chosen(accuracy, name, kept):
    disc = DISCS[name]
    domain = {"domain": uneven_mesh(disc.side), "supply": [2, 4]} if name == "uneven" else {}
    domain = {"domain": round_mesh(disc.side)} if name == "slow hknz" else domain
    domain = {"domain": random_mesh(disc.side), "supply": [1]} if name == "random" else domain
    return measured(disc, disc.simulation(accuracy=accuracy, **domain), kept)


def limit(epsilon, kept):
    disc = replace(LIMIT, model=replace(LIMIT.model, epsilon=epsilon))
    found = measured(disc, disc.simulation(accuracy="standard"), kept)
    sharp = radial.sharp_radius(disc.model, disc.radius, radial.SUPPLYING[2] * disc.side, disc.end)
    growth = {"radial": found["moved"], "computed": found["moved"] * (1 + found["bias"])}
    return growth | {"sharp": sharp - disc.radius, "error": found["error"]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("rows", nargs="*", help="only rows whose names start like these")
    flags = parser.parse_args(FLAGS)
    logging.getLogger("tumor_firedrake").setLevel(logging.ERROR)
    flags.out.mkdir(parents=True, exist_ok=True)
    path = flags.out / "outline_error.json"
    results = json.loads(path.read_text()) if path.exists() else {}

    def kept(name, function, *arguments):
        if name not in results:
            results[name] = function(*arguments)
            path.write_text(json.dumps(results, indent=1))
        return results[name]

    rows = {f"{a} {name}": (chosen, a, name) for a in ("standard", "high") for name in DISCS}
    rows |= {f"limit {epsilon}": (limit, epsilon) for epsilon in (0.08, 0.04, 0.02, 0.01)}
    for start in flags.rows or [""]:
        for name in (name for name in rows if name.startswith(start)):
            found = kept(name, *rows[name], kept)
            print(f"{name:24}", *(f"{key} {value:.4g}" for key, value in found.items()), flush=True)


if __name__ == "__main__":
    main()
