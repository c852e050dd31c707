"""Warnings have a kind, and name the object and the keys of the mask that they are about."""

import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from masks import radius, read, save
from PIL import Image

from tumor_firedrake import InputError, Organ, load_case

DISC = radius((40, 40)) < 7
SPECKLED = radius((40, 40)) < 16
SPECKLED[0, 0] = True
CASE = """
model = "glss"
units = {length = "mm"}
domain = {mask = "tumor_bed.npy"}
initial = {shape = "mask", file = "disc.npy"}
parameters = {epsilon = 1.5}
time = {step = 1, end = 5}
tissue = {white = "disc.npy"}
treatment = [
    {kind = "resection", time = -1, file = "tumor_bed.npy"},
    {kind = "radiation", schedule = "plan.csv", alpha = 0.1, beta = 0.01},
]
"""


@pytest.fixture(autouse=True)
def patient(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(Path("disc.npy"), DISC)
    save(Path("tumor_bed.npy"), SPECKLED)


def test_kinds_survive_prefixes_copies_and_pickles():
    Path("plan.csv").write_text("day,dose,status\n7,2,given\n8,2,missed\n")
    Path("case.toml").write_text(CASE)
    case = load_case("case.toml")
    warnings = case.warnings()
    kinds = [
        "specks",
        "pixel-size",
        "specks",
        "missed-doses",
        "treatment-before-start",
        "treatment-after-end",
        "unused-tissue",
    ]
    for same in (warnings, copy.deepcopy(warnings), pickle.loads(pickle.dumps(case)).warnings()):
        assert [warning.kind for warning in same] == kinds
        assert same == json.loads(json.dumps(warnings))
    assert "domain.smallest" in warnings[0] and "treatment.1.smallest" in warnings[2]
    assert warnings[3] == "plan.csv: by their status, 1 of its doses were not given"


def test_messages_of_an_organ_leave_the_name_of_its_file_alone():
    organ = Organ("tumor_bed.npy")
    assert organ.description.startswith("organ tumor_bed.npy: ")
    assert organ.warnings[0].startswith("tumor_bed.npy: ")
    save(Path("initial.tumor.npy"), np.zeros((9, 9), dtype=bool))
    with pytest.raises(InputError, match=r"initial\.tumor\.npy: .* no pixel is organ"):
        Organ("initial.tumor.npy")


def test_spacing_settles_the_warning_about_the_size_of_pixels():
    Image.fromarray(DISC).save("wide.png", dpi=(100, 200))
    assert [warning.kind for warning in read(Path("wide.png")).warnings] == ["pixel-size"]
    assert read(Path("wide.png"), spacing=[2, 1]).warnings == []
