"""The paper's experiments as lists of runs.

The paper's text names the parameters that it varies for HKNZ and GLSS but not their values; those
here bracket its defaults.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

PRESETS = ("paper", "balanced")
TAUS = (1e-2, 1e-3, 1e-4, 1e-5)


@dataclass(frozen=True)
class Run:
    """One curve: a case with overrides, shown as `series` in the figure's `panel`."""

    panel: str
    series: str
    preset: str
    case: str
    overrides: tuple[str, ...] = ()


@dataclass(frozen=True)
class Study:
    """One experiment: its runs, what is recorded of their steps, and what the paper found.

    Attributes:
        columns: the fields of each step's `Report` that are shown.
        steps: of each run, unless the command asks for another number.
        stated: what the paper says, by column: of every run, or of the series that is named first.
        table: the paper's values, by panel and column, and then by step.
    """

    title: str
    runs: list[Run]
    columns: tuple[str, ...] = ("krylov",)
    steps: int = 20
    stated: Mapping[str | tuple[str, str], str] = field(default_factory=dict)
    table: Mapping[tuple[str, str], Mapping[int, float]] = field(default_factory=dict)

    def statement(self, run: Run, column: str) -> str:
        """What the paper says of a run's column; nothing if the run is not one of the paper's."""
        if run.preset != "paper":
            return ""
        return self.stated.get((run.series, column), self.stated.get(column, ""))


def catalogue(quick: bool, reduced: bool = False) -> dict[str, Study]:
    """The studies by name. `quick` shrinks all meshes and widens ε to match.

    `reduced` does less of that, and only to the three studies that would take hours.
    """
    in_2d = ["refinement.every_step=true"]
    in_3d = ["refinement.every_step=true"]
    long_run = tuple(_symmetric(2, 32)) if reduced else ()
    if reduced:
        in_3d += [*_symmetric(3, 5), "refinement.levels=3", "parameters.epsilon=0.056"]
    if quick:
        in_2d = [*_symmetric(2, 16), "parameters.epsilon=0.04"]
        in_3d = [*_symmetric(3, 7), "refinement.levels=2", "parameters.epsilon=0.08"]
    glss = tuple(in_2d)
    counts = ("krylov", "newton", "nodes", "nutrient_krylov")
    bounded: dict[str | tuple[str, str], str] = {"krylov": "bounded"}
    cells = 32 if quick else 128
    cells_3d = 16 if quick else 64
    epsilon_2d = 0.06 if quick else 0.015
    epsilon_3d = 0.1 if quick else 0.03
    potentials = {"smooth": "glss_four_finger", "obstacle": "glss_obstacle"}
    return {
        "hknz_single": Study(
            "HKNZ, one tumor", _hknz("hknz_single", 2, cells, epsilon_2d), stated=bounded
        ),
        "hknz_three": Study(
            "HKNZ, three tumors", _hknz("hknz_three", 2, cells, epsilon_2d), stated=bounded
        ),
        "hknz_3d": Study(
            "HKNZ, two tumors in 3D",
            [_halved(run) for run in _hknz("hknz_two_3d", 3, 56, epsilon_3d)]
            if reduced
            else _hknz("hknz_two_3d", 3, cells_3d, epsilon_3d),
            stated={"krylov": "nearly constant"},
        ),
        "hknz_triangular": Study(
            "HKNZ, diagonal against triangular preconditioner",
            [
                *_triangular("2D", "hknz_single", _hknz_size(2, cells, epsilon_2d)),
                *_triangular("3D", "hknz_two_3d", _hknz_size(3, cells_3d, epsilon_3d)),
            ],
            stated={("P_tri, Bi-CGSTAB", "krylov"): "somewhat fewer than P_diag"},
        ),
        "glss_tau": Study(
            "Smooth GLSS over the time step",
            [
                run
                for shape in ("superellipse", "four_finger", "cassini")
                for run in _sweep(shape, f"glss_{shape}", glss, "τ", "time.step", TAUS)
            ],
            counts,
            stated={
                "krylov": "rising as τ falls",
                "newton": "mostly 2",
                "nutrient_krylov": "nearly independent of τ",
            },
        ),
        "glss_parameters": Study(
            "Smooth GLSS over its parameters",
            [
                run
                for symbol, name, values in [
                    ("χ", "chemotaxis", (1, 5, 10)),
                    ("P", "proliferation", (0.1, 0.5, 1)),
                    ("λ", "active_transport", (0, 0.03, 0.1)),
                ]
                for run in _sweep(
                    name, "glss_four_finger", glss, symbol, f"parameters.{name}", values
                )
            ],
            stated={"krylov": "within a small range"},
        ),
        "glss_3d": _multigrid_against_ilu(tuple(in_3d), counts),
        "obstacle": Study(
            "GLSS with the obstacle",
            [Run("four_finger", "c = 1e-05", preset, "glss_obstacle", glss) for preset in PRESETS],
            counts,
            stated={"newton": "at most 4"},
        ),
        "unpreconditioned": Study(
            "The obstacle with and without a preconditioner",
            [Run("four_finger", "Schur", preset, "glss_obstacle", glss) for preset in PRESETS]
            + [
                Run(
                    "four_finger",
                    "none",
                    "paper",
                    "glss_obstacle",
                    (*glss, _option("pc_type=none")),
                )
            ],
            stated={("none", "krylov"): "no convergence in 500"},
        ),
        "extremes": Study(
            "The extreme values of u",
            [
                Run(name, "τ = 1e-05", preset, case, (*glss, "time.step=1e-5"))
                for name, case in potentials.items()
                for preset in PRESETS
            ],
            ("u_min", "u_max"),
            table={
                key: dict(zip((1, 5, 10, 15, 20), values, strict=True))
                for key, values in {
                    ("smooth", "u_min"): [-1.0] * 5,
                    ("smooth", "u_max"): [1.019581, 1.036436, 1.036828, 1.034482, 1.031603],
                    ("obstacle", "u_min"): [-1.0, -1.0, -1.000027, -1.000038, -1.000041],
                    ("obstacle", "u_max"): [1.000049, 1.000052, 1.000051, 1.000051, 1.000051],
                }.items()
            },
        ),
        "long_obstacle": Study(
            "A long run with the obstacle",
            [
                Run(
                    "four_finger", "c = 1e-05", preset, "glss_obstacle", glss if quick else long_run
                )
                for preset in (*PRESETS, "auto")
            ],
            ("krylov", "newton", "u_min", "u_max", "nodes"),
            steps=10_000,
            stated={
                "krylov": "at most 251",
                "newton": "at most 16",
                "u_min": "-1.000052",
                "u_max": "1.000054",
                "nodes": "mean 20173, at most 21257",
            },
        ),
        "robustness": Study(
            "The balanced preset at its limits", list(_robustness_runs(quick)), steps=2
        ),
    }


def _option(setting: str) -> str:
    """The override that sets a PETSc option of the phase solver."""
    return f"solver.parameters.{setting}"


def _symmetric(dimension: int, cells: int) -> list[str]:
    """The positive quadrant or octant, standing for the whole."""
    return [
        f"domain.lower={[0] * dimension}",
        f"domain.cells={[cells] * dimension}",
        f"domain.symmetry={list('xyz'[:dimension])}",
    ]


def _sweep(
    panel: str, case: str, base: Iterable[str], symbol: str, key: str, values: Iterable[float]
) -> list[Run]:
    """A panel of runs with each value of one key, under each preset. `symbol` labels them."""
    return [
        Run(panel, f"{symbol} = {value:g}", preset, case, (*base, f"{key}={value}"))
        for value in values
        for preset in PRESETS
    ]


def _hknz_size(dimension: int, cells: int, epsilon: float) -> tuple[str, ...]:
    """The overrides for so many cells a side, and that ε."""
    return f"domain.cells={[cells] * dimension}", f"parameters.epsilon={epsilon}"


def _hknz(case: str, dimension: int, cells: int, epsilon: float) -> list[Run]:
    """Three panels: over the mesh, the proliferation p₀, and ε."""
    base = _hknz_size(dimension, cells, epsilon)
    sizes = (
        (cells // 2, cells, 2 * cells) if dimension == 2 else (cells // 2, 3 * cells // 4, cells)
    )
    runs = [
        Run("mesh", f"{n} cells a side", preset, case, _hknz_size(dimension, n, epsilon))
        for n in sizes
        for preset in PRESETS
    ]
    runs += _sweep("proliferation", case, base, "p0", "parameters.proliferation", (1, 3, 10))
    widths = (epsilon * 2 / 3, epsilon, epsilon * 2)
    return runs + _sweep("epsilon", case, base, "ε", "parameters.epsilon", widths)


def _halved(run: Run) -> Run:
    """A run of `hknz_two_3d` on the half above its mirror plane."""
    size, *others = run.overrides
    x, y, z = json.loads(size.partition("=")[2])
    half = f"domain.cells={[x, y, z // 2]}", "domain.lower=[-1, -1, 0]", "domain.symmetry=[z]"
    return replace(run, overrides=(*half, *others))


def _triangular(panel: str, case: str, base: tuple[str, ...]) -> list[Run]:
    """The block diagonal preconditioner, the block triangular one, and the preset `balanced`."""
    lower = _option("ksp_type=bcgs"), _option("pc_fieldsplit_schur_fact_type=lower")
    return [
        Run(panel, "P_diag, MINRES", "paper", case, base),
        Run(panel, "P_tri, Bi-CGSTAB", "paper", case, base + lower),
        Run(panel, "GMRES", "balanced", case, base),
    ]


def _multigrid_against_ilu(base: tuple[str, ...], columns: tuple[str, ...]) -> Study:
    """The blocks' inner solves by algebraic multigrid or by incomplete LU, at each time step."""
    ilu = tuple(
        _option(f"fieldsplit_{block}_aux_pc_python_type=tumor_firedrake.ThresholdILUPC")
        for block in ("0", "1_left", "1_right")
    )
    runs = []
    for tau in TAUS:
        panel = f"τ = {tau:g}"
        size = (*base, f"time.step={tau}")
        runs += [Run(panel, "AMG", preset, "glss_cassini_3d", size) for preset in PRESETS]
        runs += [Run(panel, "ILU", "paper", "glss_cassini_3d", size + ilu)]
    return Study(
        "Smooth GLSS in 3D, multigrid against ILU",
        runs,
        columns,
        stated={("AMG", "krylov"): "30 to 85", ("ILU", "krylov"): "80 to 220"},
    )


def _robustness_runs(quick: bool) -> Iterator[Run]:
    """The corners of the range that `balanced` is meant for, on a quadrant or an octant."""
    quadrant = _symmetric(2, 32)
    octant = _symmetric(3, 7)
    meshes = [("four_finger", quadrant, levels) for levels in ((3,) if quick else (4, 5, 6))]
    if not quick:
        meshes += [
            ("superellipse", quadrant, 5),
            ("cassini", quadrant, 5),
            ("cassini_3d", octant, 3),
        ]
    for shape, domain, levels in meshes:
        for tau in (1e-5, 1e-3, 1e-2) if shape == "four_finger" and not quick else (1e-5, 1e-2):
            for penalty in (None, 1e-3, 1e-7):
                obstacle = ["parameters.potential=obstacle", f"parameters.penalty={penalty}"]
                yield Run(
                    f"{shape}, {levels} levels",
                    f"τ = {tau:g}, " + (f"c = {penalty:g}" if penalty else "smooth"),
                    "balanced",
                    f"glss_{shape}",
                    (*domain, f"refinement.levels={levels}", f"time.step={tau}")
                    + tuple(obstacle if penalty else ()),
                )
