"""From a case back to a file that reads as the same case, with copies of its input files."""

import itertools
from collections.abc import Callable
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from ..files.writing import atomic
from ..imaging.fields import FieldFile
from ..imaging.formats.detached import bundle
from ..imaging.frame import MapFile
from ..imaging.masks import MaskFile
from ..imaging.options import PLACING
from ..maps import ByTissue
from ..parameters import Box, Refinement
from ..support.errors import InputError
from ..treatments.laws import Treatment
from ..units import Units
from .schema import FORMAT, FORMULAS, ORGAN_MASK_KEYS, keys_of
from .syntax import Tables
from .treatments import image_of

if TYPE_CHECKING:
    from .case import Case


def write_case(case: "Case", folder: Path, name: str) -> None:
    """Write the case file `folder/name`, and copy the files that it names to `folder/inputs`."""

    tables = tables_of(case, lambda file: _copy(file, folder).relative_to(folder).as_posix())
    _write(folder / name, tomli_w.dumps(tables).encode())


def tables_of(case: "Case", refer: Callable[[Path], str]) -> Tables:
    """The content of a case file, with each input file under the name that `refer` gives."""
    refinement = case.refinement
    if refinement is None and case.organ:
        refinement = Refinement(levels=0)  # Without the table, an organ would be given levels.
    in_frame = bool(case.organ or case.mask)
    anatomy = case.anatomy.keys["file"] if case.anatomy else None
    tables = {
        "format": FORMAT,
        "model": case.model,
        "units": asdict(case.units) if case.units != Units() else None,
        "parameters": vars(case.parameters),
        "domain": _domain_table(case),
        "refinement": asdict(refinement) if refinement else None,
        "initial": {"shape": case.initial.name, **_shape_table(case), "nutrient": case.nutrient},
        "tissue": {name: tissue.keys for name, tissue in case.tissues.items()} or None,
        "treatment": [_treatment_table(one, in_frame) for one in case.treatments] or None,
        "time": asdict(case.time),
        "solver": {
            "preset": case.preset,
            "parameters": case.solver_parameters or None,
            "nutrient_parameters": case.nutrient_parameters or None,
        },
        "output": asdict(case.output) | {"anatomy": anatomy},
        "limits": asdict(case.limits),
    }
    return _plain(tables, cache(refer))


def _domain_table(case: "Case") -> Tables:
    if isinstance(case.domain, Box):
        return asdict(case.domain)
    if case.organ and case.organ_mesh:
        mask = case.organ.file
        options = {key: getattr(mask.options, key) for key in ORGAN_MASK_KEYS}
        options["window"] = case.organ.window
        return {"mask": mask.path, **options, **asdict(case.organ_mesh), "supply": case.supply}
    if case.mesh_file:
        scale = None if case.mesh_scale == 1 else case.mesh_scale
        return {"mesh": case.mesh_file, "supply": case.supply, "scale": scale}
    raise InputError("a case file cannot hold a mesh that was not read from a file")


def _shape_table(case: "Case") -> Tables:
    shape = case.initial
    if isinstance(shape, MaskFile):
        return _mask_table(shape, in_frame=bool(case.organ))
    if isinstance(shape, FieldFile):
        return {"file": shape.path}
    if type(shape) in FORMULAS.values():
        return {key: getattr(shape, key) for key in keys_of(type(shape))}
    raise InputError(f"a case file cannot hold the shape {type(shape).__name__}")


def _treatment_table(treatment: Treatment, in_frame: bool) -> Tables:
    table: Tables = {"kind": treatment.kind}
    for key in keys_of(type(treatment)):
        if key not in ("region", "share"):
            table[key] = getattr(treatment, key)
    image = image_of(treatment)
    if isinstance(image, MaskFile):
        table |= _mask_table(image, in_frame=in_frame)
    elif isinstance(image, MapFile):
        table |= image.keys
    elif image is not None:
        raise InputError("a case file cannot hold a treatment's image that is not from a file")
    return table


def _mask_table(mask: MaskFile, *, in_frame: bool) -> Tables:
    """A mask's keys. One that lies in the frame of another has none that place it."""
    options = asdict(mask.options)
    if in_frame:
        options = {key: value for key, value in options.items() if key not in PLACING}
    return {"file": mask.path} | options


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
    """A copy in `folder/inputs`, with any data files, numbered if others there have its name.

    A file that is there already with the same content is used again, so saving twice adds nothing.
    """
    parts = bundle(file)
    inputs = folder / "inputs"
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
    """Write a file atomically. Every rank of a script may save the same case at once."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path, concurrent=True) as partial:
        partial.write_bytes(data)
