"""A tumor in a synthetic brain, with a resection and six weeks of radiation, over 180 days."""

import options
import synthetic_brain
from mpi4py import MPI

from tumor_firedrake import load_case, run_case

flags = options.parse(__doc__)
scans = flags.out / "synthetic"

CASE = f"""
model = "glss"
units = {{ length = "mm", time = "day", start = {synthetic_brain.START} }}
domain = {{ mask = "tissues.nii.gz", supply = [] }}
initial = {{ shape = "mask", file = "tumor.nii.gz" }}
output = {{ every = 0, times = [14, 84, 120] }}
time = {{ step = 0.25, end = 180, scheme = "second_order", tolerance = 0.005, leeway = 0.05 }}

[tissue]
grey = {{ file = "tissues.nii.gz", labels = [1] }}
white = {{ file = "tissues.nii.gz", labels = [2] }}

[parameters]
epsilon = {10 if flags.quick else 2.5}            # mm
surface_tension = 2.5    # mm
mobility = {{ grey = 1.5, white = 4.0 }}           # mm²/day
proliferation = {{ grey = 0.025, white = 0.04 }}   # a day
consumption = 0.04       # per mm²: the nutrient reaches 5 mm into the tumor
vascular_supply = {{ grey = 0.03, white = 0.02 }}  # per mm²
chemotaxis = 0
active_transport = 0

[[treatment]]
kind = "resection"
time = 2024-03-18
file = "cavity.nii.gz"

[[treatment]]
kind = "radiation"
schedule = "radiation.csv"
file = "dose.nii.gz"
alpha = 0.025  # per Gy
beta = 0.0025  # per Gy²
"""

if MPI.COMM_WORLD.rank == 0:
    synthetic_brain.write(scans, voxel=8.0 if flags.quick else 1.0)
    (scans / "brain.toml").write_text(CASE, encoding="utf-8")
MPI.COMM_WORLD.barrier()
case = load_case(scans / "brain.toml")
run_case(case, flags.out, steps=2 if flags.quick else None, overwrite=flags.overwrite)
