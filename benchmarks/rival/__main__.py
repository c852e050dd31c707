"""Run the rival:  python -m rival hknz_three --cells 128 --step 2e-4 --out three.npz

The result holds u at the centres of an even grid, that grid's `lower` corner and `spacing`, and
whether u is a cosine `series`.
"""

import argparse
from pathlib import Path

import numpy as np

from . import glss, hknz

BALLS = {
    "hknz_three": hknz.Balls(
        0.015, 0.2, [(0.45, 0.45), (0.3, -0.5), (-0.2, -0.2)], [0.15, 0.15, 0.2]
    ),
    "hknz_two_3d": hknz.Balls(
        0.03,
        0.03,
        [(0.282842712475, -0.282842712475, 0), (-0.318198051534, 0.318198051534, 0)],
        [0.3, 0.35],
    ),
    "disc": hknz.Balls(0.015, 0.02, [(0, 0)], [0.3], cutoff=0.1),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=[*BALLS, "cassini"])
    parser.add_argument("--cells", type=int, required=True, help="along a side")
    parser.add_argument("--step", type=float, required=True)
    parser.add_argument("--side", type=float, default=1.0, help="half that of HKNZ's box")
    parser.add_argument("--double", action="store_true", help="64-bit numbers in place of 32")
    parser.add_argument("--out", type=Path, required=True)
    given = parser.parse_args()
    real = np.float64 if given.double else np.float32
    if given.case in BALLS:
        u = hknz.solve(BALLS[given.case]._replace(side=given.side), given.cells, given.step, real)
        spacing = 2 * given.side / given.cells
        np.savez(given.out, u=u, lower=-given.side, spacing=spacing, series=True)
    else:
        u = glss.solve(given.cells, given.step, real, given.out.parent)
        np.savez(given.out, u=u, lower=0.0, spacing=glss.WINDOW / given.cells, series=False)


main()
