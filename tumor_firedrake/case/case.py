"""A case: everything that defines a run."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ..files.reading import decode, locate, reading
from ..imaging import FieldFile, MaskFile, MaskOptions
from ..imaging.fields import holds_field
from ..imaging.frame import MapFile
from ..imaging.organ import Organ
from ..imaging.organ_mesh import OrganMesh
from ..maps import Map
from ..meshing.gmsh import describe_mesh, mesh_warnings
from ..parameters import Box, GLSSParameters, HKNZParameters, Refinement, TimeStepping
from ..shapes import Bounds, Sampled, Shape
from ..support import checks
from ..support.data import Grid, Snapshot
from ..support.errors import InputError
from ..support.warning import WarningText
from ..treatments import Treatment
from ..units import Units
from .catalog import builtin_names, builtin_text
from .limits import Limits, bounds_of, check_inside
from .output import Output
from .reader import read_tables
from .schema import overridden
from .syntax import Tables, parse, parse_override, with_line
from .treatments import describe_treatments, image_of
from .warnings import (
    cut_warnings,
    dose_map_warnings,
    moved_warnings,
    step_warnings,
    timing_warnings,
    tissue_warnings,
)
from .writer import tables_of, write_case

_LARGEST_FILE = 10_000_000  # bytes


@dataclass(frozen=True, kw_only=True)
class Case:
    """Everything that defines a run: the checked content of a case file. `load_case` makes one.

    Attributes:
        model, parameters: "hknz" or "glss", and its numbers.
        domain: a box, or the mesh of a Gmsh file or of an organ.
        supply: the boundary tags that supply nutrient.
        refinement: the settings of the adaptive mesh; None for a fixed one.
        initial, nutrient: the tumor and the nutrient at time 0.
        time: the steps and the end time.
        preset, solver_parameters, nutrient_parameters: the solver, and PETSc options over it.
        output, limits, units: the tables of those names.
        mesh_file, mesh_scale: the Gmsh file of `domain`, and the factor on its coordinates.
        organ, organ_mesh: the organ of `domain`, and the sizes of its cells.
        tissues: the volume fraction of each tissue, and perhaps a tensor.
        treatments: radiation, drugs and resections.
        anatomy: an image to draw outlines over.
    """

    model: str
    parameters: HKNZParameters | GLSSParameters
    domain: Box | Grid
    supply: tuple[int, ...] | None  # None: the whole boundary, but for a box's mirror planes
    refinement: Refinement | None
    initial: Shape
    nutrient: float
    time: TimeStepping
    preset: str
    solver_parameters: dict[str, Any]
    nutrient_parameters: dict[str, Any]
    output: Output
    limits: Limits = Limits()
    mesh_file: Path | None = None
    mesh_scale: float = 1.0
    units: Units = Units()
    organ: Organ | None = field(default=None, compare=False)
    organ_mesh: OrganMesh | None = None
    tissues: dict[str, MapFile] = field(default_factory=dict)
    treatments: tuple[Treatment, ...] = ()
    anatomy: MapFile | None = None
    notes: tuple[WarningText, ...] = field(default=(), compare=False)  # from the schedules
    allow_python: bool = field(default=False, compare=False)
    folder: Path = field(default=Path(), compare=False)  # where the case file is

    @property
    def bounds(self) -> Bounds:
        """The lower and upper corners of the smallest box about the domain."""
        return bounds_of(self.domain)

    def describe(self) -> list[str]:
        """One line for each file that was read, and one for each treatment."""
        lines = [file.description for file in self._files() if file.description]
        if self.organ and self.organ_mesh and isinstance(self.domain, Grid):
            lines.insert(1, self.organ_mesh.describe(self.organ, self.domain))
        elif self.mesh_file and isinstance(self.domain, Grid):
            lines.insert(0, describe_mesh(self.mesh_file, self.domain, self.supply))
        return lines + describe_treatments(self.treatments, self.units)

    def warnings(self) -> list[WarningText]:
        """What was guessed or looks like a mistake, each with the key that settles it.

        Each is a string with a `kind`, by which a program can tell them apart.
        """
        found = []
        if self.mesh_file and isinstance(self.domain, Grid):
            found += mesh_warnings(self.mesh_file, self.domain)
        for file in self._files():
            found += file.warnings
        if not (self.organ and self.mask):  # An organ has already warned of tumor outside it.
            found += cut_warnings(self.initial, self.domain)
        if self.mesh_file:
            found += moved_warnings(self.initial)
        found += dose_map_warnings(self.treatments, self.initial, self.domain.dimension)
        found += self.notes
        found += timing_warnings(self.treatments, self.time.end)
        found += tissue_warnings(self.parameters, self.tissues)
        found += step_warnings(self.time)
        return found

    def result_warnings(self, snapshot: Snapshot) -> list[WarningText]:
        """What only a result shows: that the tumor has outgrown the detailed part of an organ."""
        return self.organ_mesh.spread_warnings(self.initial, snapshot) if self.organ_mesh else []

    @property
    def mask(self) -> MaskFile | None:
        """The initial tumor, if that is from a mask."""
        return self.initial if isinstance(self.initial, MaskFile) else None

    def background(self) -> Map | None:
        """What outlines are drawn over: `output.anatomy`, or else the organ with its tissues."""
        if self.anatomy or not self.organ:
            return self.anatomy
        return self.organ.picture([one for one in self.tissues.values() if not one.value_shape])

    def with_overrides(self, overrides: Sequence[str]) -> "Case":
        """This case with some `table.key=value` changed. Defaults stay as they were filled in."""
        changes = [parse_override(override) for override in overrides]
        return case_of(tables_of(self, str), changes, self.folder, self.allow_python)

    def save(self, folder: Path, name: str = "case.toml") -> Path:
        """Write the case with its defaults filled in, and copy its files to `folder/inputs`.

        The folder can then be moved, and gives the same run even if a default changes in a later
        release. Returns the path of the case file.
        """
        folder = Path(folder)
        write_case(self, folder, name)
        return folder / name

    def export_mask(self, snapshot: Snapshot, folder: Path) -> Path | None:
        """If the run began from a mask, write u > 0 on that mask's grid as `final_mask`.

        The file has the initial mask's format, so that a viewer lays it over the scan. Returns its
        path, or None if the run began from another shape.
        """
        return self.mask.export(snapshot, Path(folder)) if self.mask else None

    def read_observation(self, path: str | Path, *, may_be_empty: bool = False) -> Sampled:
        """Read a later scan, to compare a result with or to calibrate against.

        A .npy array of u becomes a field. Any other file is a mask, read like the initial one.
        With `may_be_empty`, a mask without any tumor is data, and no mistake.
        """
        file = locate(str(path), Path())
        voxels = self.limits.voxels
        like = self.mask
        if holds_field(file, voxels):
            return FieldFile(file, self.bounds, voxels)
        options = like.options if like else MaskOptions()
        if self.organ:
            return self.organ.tumor(
                file, take_in=False, may_be_empty=may_be_empty, **asdict(options)
            )
        unit = self.units.millimetres
        mask = MaskFile(
            file,
            options,
            self.bounds,
            voxels,
            like,
            unit=unit,
            world=bool(unit and not like),
            may_be_empty=may_be_empty,
        )
        if mask.is_empty:
            return mask
        with reading(file, "a mask"):
            check_inside(mask, self.domain, self.parameters.epsilon)
        mask.warnings += cut_warnings(mask, self.domain)
        return mask

    def _files(self) -> list[Organ | Sampled | MapFile]:
        """All that was read from images, each of which has a `description` and `warnings`."""
        images = [image_of(treatment) for treatment in self.treatments]
        inputs = [self.organ, self.initial, *self.tissues.values(), *images, self.anatomy]
        return [one for one in inputs if isinstance(one, Organ | Sampled | MapFile)]


def load_case(
    source: str | Path, overrides: Sequence[str] = (), *, allow_python: bool = False
) -> Case:
    """Read and check a case, without importing Firedrake. Any fault raises InputError.

    Args:
        source: the path of a case file, or the name of a built-in case.
        overrides: changes of the form `table.key=value`, as `--set` takes them.
        allow_python: admits PETSc options that load code or use files.
    """
    origin = str(source)
    path = Path(os.path.expanduser(source))
    if os.path.isfile(path):
        with reading(path, "a text file"):
            if path.stat().st_size > _LARGEST_FILE:
                raise InputError("it is too large to be a case file")
            text = decode(path.read_bytes())
            folder = path.absolute().parent
    elif origin.lower() in builtin_names():
        text = builtin_text(origin)
        folder = Path.cwd()
    else:
        hint = checks.suggestion(origin.lower(), builtin_names()) if path.name == origin else ""
        raise InputError(f"{origin} is neither a case file nor a built-in case{hint}")
    tables = parse(text, origin)
    changes = [parse_override(override) for override in overrides]
    try:
        return case_of(tables, changes, folder, allow_python)
    except InputError as error:
        raise InputError(with_line(str(error), text, origin, list(dict(changes)))) from None


def case_of(
    tables: Tables, changes: list[tuple[str, Any]], folder: Path, allow_python: bool
) -> Case:
    """The case that parsed tables describe, after some changes of dotted keys.

    The files that the tables name are sought in `folder`. Those that the changes name are sought
    in the working folder too, since they come from the command line.
    """

    def find(key: str, name: str) -> Path:
        return locate(name, folder, Path.cwd()) if key in dict(changes) else locate(name, folder)

    return Case(**read_tables(overridden(tables, changes), find, allow_python), folder=folder)
