"""A case: everything that defines a run."""

import itertools
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import tomli_w

from ..files.reading import decode, locate, reading
from ..imaging import FieldFile, MaskFile, MaskOptions
from ..imaging.fields import holds_field
from ..imaging.formats import bundle
from ..imaging.frame import MapFile
from ..imaging.options import PLACING
from ..maps import ByTissue, Map
from ..meshing.gmsh import describe_mesh, mesh_warnings
from ..parameters import Box, GLSSParameters, HKNZParameters, Refinement, TimeStepping
from ..shapes import Bounds, Sampled, Shape
from ..support import checks
from ..support.data import Grid, Snapshot
from ..support.errors import InputError
from ..treatments import Treatment
from ..units import Units
from .catalog import builtin_names, builtin_text
from .limits import Limits, bounds_of, check_inside
from .organs import OrganDomain
from .output import Output
from .reader import read_tables
from .schema import FORMAT, FORMULAS, overridden
from .syntax import Tables, parse, parse_override, with_line
from .tissues import idle_warnings
from .treatments import aim_warnings, files_in, table_of, timing_warnings
from .warnings import cut_warnings, moved_warnings, step_warnings

_LARGEST_FILE = 10_000_000  # bytes


@dataclass(frozen=True, kw_only=True)
class Case:
    """The checked content of a case file; `load_case` makes one."""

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
    organ: OrganDomain | None = None  # what `domain` is the mesh of
    tissues: dict[str, MapFile] = field(default_factory=dict)
    treatments: tuple[Treatment, ...] = ()
    anatomy: MapFile | None = None
    notes: tuple[str, ...] = field(default=(), compare=False)  # warnings from the schedules
    allow_python: bool = field(default=False, compare=False)
    folder: Path = field(default=Path(), compare=False)  # where the case file is

    @property
    def bounds(self) -> Bounds:
        """The lower and upper corners of the smallest box about the domain."""
        return bounds_of(self.domain)

    def describe(self) -> list[str]:
        """One line for each file that was read."""
        lines = [file.description for file in self._files() if file.description]
        if self.organ and isinstance(self.domain, Grid):
            lines.insert(1, self.organ.describe(self.domain))
        elif self.mesh_file and isinstance(self.domain, Grid):
            lines.insert(0, describe_mesh(self.mesh_file, self.domain, self.supply))
        return lines

    def warnings(self) -> list[str]:
        """What was guessed or looks like a mistake, each with the key that settles it."""
        found: list[str] = []
        if self.mesh_file and isinstance(self.domain, Grid):
            found += mesh_warnings(self.mesh_file, self.domain)
        found += [text for file in self._files() for text in file.warnings]
        found += [] if self.organ and self.mask else cut_warnings(self.initial, self.domain)
        found += moved_warnings(self.initial) if self.mesh_file else []
        found += aim_warnings(self.treatments, self.initial, self.domain.dimension)
        found += [*self.notes, *timing_warnings(self.treatments, self.time.end)]
        return found + idle_warnings(self.parameters, self.tissues) + step_warnings(self.time)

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
        return case_of(self._tables(str), changes, self.folder, self.allow_python)

    def save(self, folder: Path, name: str = "case.toml") -> Path:
        """Write the case with its defaults filled in, and copy its files to `folder/inputs`."""
        folder = Path(folder)
        tables = self._tables(lambda file: _copy(file, folder).relative_to(folder).as_posix())
        _write(folder / name, tomli_w.dumps(tables).encode())
        return folder / name

    def export_mask(self, snapshot: Snapshot, folder: Path) -> Path | None:
        """If the run began from a mask, write u > 0 on that mask's grid as `final_mask`."""
        return self.mask.export(snapshot, Path(folder)) if self.mask else None

    def read_observation(self, path: str | Path) -> Sampled:
        """A field if the file is a .npy array of u; or else a mask, read like the initial one."""
        file, voxels, like = locate(str(path), Path()), self.limits.voxels, self.mask
        if holds_field(file, voxels):
            return FieldFile(file, self.bounds, voxels)
        options = like.options if like else MaskOptions()
        if self.organ:
            return self.organ.organ.tumor(file, take_in=False, **asdict(options))
        unit = self.units.millimetres
        mask = MaskFile(
            file, options, self.bounds, voxels, like, unit=unit, world=bool(unit and not like)
        )
        with reading(file, "a mask"):
            check_inside(mask, self.domain, self.parameters.epsilon)
        mask.warnings += cut_warnings(mask, self.domain)
        return mask

    def _files(self) -> list[Any]:
        """All that has a `description` and `warnings`."""
        first = self.organ and self.organ.organ, isinstance(self.initial, Sampled) and self.initial
        further = *self.tissues.values(), *files_in(self.treatments), self.anatomy
        return [file for file in (*first, *further) if file]

    def _tables(self, refer: Callable[[Path], str]) -> Tables:
        """The content of a case file, with each input file under the name that `refer` gives."""
        band = self.refinement or (self.organ and Refinement(levels=0))
        placed = bool(self.organ or self.mask)
        tables = {
            "format": FORMAT,
            "model": self.model,
            "units": asdict(self.units) if self.units != Units() else None,
            "parameters": vars(self.parameters),
            "domain": self._domain_table(),
            "refinement": band and asdict(band),
            "initial": {
                "shape": self.initial.name,
                **self._shape_table(),
                "nutrient": self.nutrient,
            },
            "tissue": {name: one.keys for name, one in self.tissues.items()} or None,
            "treatment": [table_of(one, placed) for one in self.treatments] or None,
            "time": asdict(self.time),
            "solver": {
                "preset": self.preset,
                "parameters": self.solver_parameters or None,
                "nutrient_parameters": self.nutrient_parameters or None,
            },
            "output": asdict(self.output) | {"anatomy": self.anatomy and self.anatomy.keys["file"]},
            "limits": asdict(self.limits),
        }
        return _plain(tables, cache(refer))

    def _domain_table(self) -> Tables:
        if isinstance(self.domain, Box):
            return asdict(self.domain)
        if self.organ:
            return self.organ.table() | {"supply": self.supply}
        if self.mesh_file:
            scale = None if self.mesh_scale == 1 else self.mesh_scale
            return {"mesh": self.mesh_file, "supply": self.supply, "scale": scale}
        raise InputError("a case file cannot hold a mesh that was not read from a file")

    def _shape_table(self) -> Tables:
        shape: Any = self.initial
        if isinstance(shape, MaskFile):
            keys = asdict(shape.options).items()
            return {"file": shape.path} | {
                k: x for k, x in keys if not (self.organ and k in PLACING)
            }
        if isinstance(shape, FieldFile):
            return {"file": shape.path}
        if type(shape) in FORMULAS.values():
            return asdict(shape)
        raise InputError(f"a case file cannot hold the shape {type(shape).__name__}")


def load_case(
    source: str | Path, overrides: Sequence[str] = (), *, allow_python: bool = False
) -> Case:
    """Read a case file or a built-in case, with overrides of the form `table.key=value`.

    `allow_python` admits PETSc options that load code or use files.
    """
    origin, path = str(source), Path(os.path.expanduser(source))
    if os.path.isfile(path):
        with reading(path, "a text file"):
            if path.stat().st_size > _LARGEST_FILE:
                raise InputError("it is too large to be a case file")
            text, folder = decode(path.read_bytes()), path.absolute().parent
    elif origin.lower() in builtin_names():
        text, folder = builtin_text(origin), Path.cwd()
    else:
        hint = checks.suggestion(origin.lower(), builtin_names()) if path.name == origin else ""
        raise InputError(f"{origin} is neither a case file nor a built-in case{hint}")
    tables, changes = parse(text, origin), [parse_override(override) for override in overrides]
    try:
        return case_of(tables, changes, folder, allow_python)
    except InputError as error:
        raise InputError(with_line(str(error), text, origin, list(dict(changes)))) from None


def case_of(
    tables: Tables, changes: list[tuple[str, Any]], folder: Path, allow_python: bool
) -> Case:
    def find(key: str, name: str) -> Path:
        return locate(name, folder, Path.cwd()) if key in dict(changes) else locate(name, folder)

    return Case(**read_tables(overridden(tables, changes), find, allow_python), folder=folder)


def _plain(value: Any, refer: Callable[[Path], str]) -> Any:
    """The value as TOML would give it back: lists for tuples, and no keys whose value is None."""
    if isinstance(value, Path):
        return refer(value)
    if isinstance(value, ByTissue):
        return dict(value.values)
    if isinstance(value, dict):
        return {key: _plain(entry, refer) for key, entry in value.items() if entry is not None}
    return [_plain(entry, refer) for entry in value] if isinstance(value, tuple | list) else value


def _copy(file: Path, folder: Path) -> Path:
    """A copy in `folder/inputs`, with any data files, numbered if others there have its name."""
    parts, inputs = bundle(file), folder / "inputs"
    for number in itertools.count(1):
        if len(parts) > 1:  # They refer to each other by name, so their folder takes the number.
            copies = {name: inputs / (str(number) if number > 1 else "") / name for name in parts}
        else:
            name = file.name.encode(errors="replace").decode()
            copies = {file.name: inputs / (f"{number}-{name}" if number > 1 else name)}
        if all(not c.exists() or c.read_bytes() == _bytes(parts[n]) for n, c in copies.items()):
            break
    for name, copy in copies.items():
        if not copy.exists():
            _write(copy, _bytes(parts[name]))
    return copies[file.name]


def _bytes(source: Path | bytes) -> bytes:
    return source.read_bytes() if isinstance(source, Path) else source


def _write(path: Path, data: bytes) -> None:
    """Replace the file at once, so that a crash or a full disk never leaves half of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with partial.open("wb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
