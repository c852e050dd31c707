"""From masks to a fit to a forecast of a later mask that the fit has not seen.

The data are synthetic: this script grows a tumor with known P and χ, and saves it as pictures.
"""

import numpy as np
import options
from PIL import Image

from tumor_firedrake import Balls, build, calibrate, load_case
from tumor_firedrake.case import dice

flags = options.parse(__doc__)
out, quick = flags.out, flags.quick

# The first scan: three overlapping discs, in a picture that fills the domain.
x, y = np.meshgrid(np.linspace(-3, 3, 160), np.linspace(3, -3, 160))
discs = Balls([(-0.4, -0.1), (0.5, 0.25), (0.1, -0.5)], [0.75, 0.6, 0.5])
first = discs.profile(np.column_stack([x.ravel(), y.ravel()]), 0.1).reshape(x.shape) > 0
scans = out / "synthetic"
scans.mkdir(parents=True, exist_ok=True)
Image.fromarray(first).save(scans / "t0.png")

(scans / "truth.toml").write_text(f"""
model = "glss"
domain = {{ lower = [-3, -3], upper = [3, 3], cells = [12, 12] }}
refinement = {{ levels = {1 if quick else 3}, padding = 2 }}
initial = {{ shape = "mask", file = "t0.png" }}
time = {{ step = {0.1 if quick else 0.025}, end = 0.6 }}

[parameters]
epsilon = {0.2 if quick else 0.1}
surface_tension = 0.5
proliferation = 1.5
chemotaxis = 5.0
""")
truth = load_case(scans / "truth.toml")
tumor, masks = build(truth), {}
for time in (0.2, 0.4, 0.6):
    tumor.run(until=time)
    masks[time] = truth.export_mask(tumor.snapshot(), scans).replace(scans / f"t{time}.png")
withheld = masks.pop(0.6)

# Start a factor of two off, and fit to the masks at t = 0.2 and 0.4.
guess = truth.with_overrides(["parameters.proliferation=0.75", "parameters.chemotaxis=10"])
names, iterations = ["proliferation", "chemotaxis"], 3 if quick else None
fit = calibrate(guess, masks, names, out, max_iterations=iterations, overwrite=flags.overwrite)
for name, value in fit.parameters.items():
    print(f"{name}: fitted {value:.3f}, true {getattr(truth.parameters, name):g}")

for label, case in [("first guess", guess), ("fit", fit.forecast)]:
    forecast = build(case)
    forecast.run()
    score = dice(forecast.snapshot(), case.read_observation(withheld))
    print(f"Dice of the {label} against the withheld synthetic mask at t = 0.6: {score:.3f}")
print("The forecast's mask is", fit.forecast.export_mask(forecast.snapshot(), out))
