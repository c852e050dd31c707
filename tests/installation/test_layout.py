"""The package is laid out as docs/architecture.md says, and keeps its released names."""

import ast
import importlib
import re
from pathlib import Path

import pytest

import tumor_firedrake

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "tumor_firedrake"
ALIASES = {"__init__", "__main__", "inputs", "calibration", "forecasting"}

RELEASED = {
    "": (
        "BalancedLeftPC BalancedRightPC Balls BlockPC Box ByTissue CahnHilliardPC Cassini Drug "
        "FourFinger GLSS HKNZ HKNZFactorPC HKNZNutrientPC HKNZPotentialPC InputError "
        "InterleavedPC Map MassPC Organ PaperLeftPC PaperRightPC Potential PotentialPC "
        "Radiation Refinement Resection RugeStuebenPC SchurProductPC Shape Simulation "
        "SmoothedAggregationPC SolveError Species Superellipse ThresholdILUPC TimeStepping "
        "Units build calibrate forecast load_case load_state read_map record run_case "
        "solver_parameters"
    ),
    "accuracy": ("ACCURACIES Run choose describe finer interface_size too_coarse"),
    "calibration": ("Fit calibrate"),
    "case": ("Case Limits Output builtin_names builtin_text dice load_case"),
    "cli": ("main"),
    "forecasting": ("forecast"),
    "inputs": (
        "FieldFile MaskFile MaskOptions Organ WRITTEN_ENDINGS dice read_image read_map "
        "read_mesh sample"
    ),
    "inputs.images": (
        "HEADERS Image NumpyImage Picture WRITTEN_ENDINGS bundle read_image written_ending"
    ),
    "models": ("Equations GLSS HKNZ Model Past Potential Species Weights lumped"),
    "output.pictures": ("plot_run"),
    "runner": ("build load_state record resume run_case"),
    "shapes": ("Balls Bounds Cassini Field FourFinger Mask Sampled Shape Superellipse"),
}


def rows():
    """The row of each package in the manual's table."""
    page = (ROOT / "docs/architecture.md").read_text()
    table = re.findall(r"^\| (`.*?`) \|", page.partition("## The packages")[2], re.M)
    return {name: row for row, names in enumerate(table) for name in re.findall(r"`(\w+)`", names)}


def imported_packages(path):
    """The first part of each of the package's modules that a file imports."""
    depth = len(path.relative_to(PACKAGE).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level == depth and node.module:
            yield node.module.partition(".")[0]


def test_imports_point_down():
    row = rows()
    upward = set()
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if own not in ALIASES:
            upward |= {(own, other) for other in imported_packages(path) if row[other] < row[own]}
    assert not upward


def test_accelerators_are_reached_only_through_the_switch():
    for path in PACKAGE.rglob("*.py"):
        assert "accelerators" not in set(imported_packages(path)), path
        assert "unittest" not in path.read_text(), path


def test_public_classes_and_functions_say_what_they_are_for():
    silent = [
        f"{path.relative_to(PACKAGE)}: {node.name}"
        for path in PACKAGE.rglob("*.py")
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.ClassDef | ast.FunctionDef)
        and not node.name.startswith("_")
        and not ast.get_docstring(node)
    ]
    assert not silent


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_can_be_imported(module):
    home = importlib.import_module(f"tumor_firedrake.{module}") if module else tumor_firedrake
    assert not [name for name in RELEASED[module].split() if not hasattr(home, name)]
