"""From three synthetic scans and a skull to a forecast with its report."""

import numpy as np
import options
from PIL import Image
from scipy.ndimage import gaussian_filter

from tumor_firedrake import forecast

flags = options.parse(__doc__)
folder, random = flags.out / "synthetic", np.random.default_rng(1)
folder.mkdir(parents=True, exist_ok=True)

y, x = np.indices((24, 28) if flags.quick else (44, 60))
skull = np.hypot((x - x.mean()) / x.mean(), (y - y.mean()) / y.mean()) < 0.95
Image.fromarray(skull).save(folder / "skull.png")
scans = {}
for day in (0, 2, 4):
    jitter = 4 * gaussian_filter(random.normal(size=x.shape), 2)
    tumor = np.hypot(x - 0.65 * x.max(), 1.2 * (y - 0.4 * y.max())) + jitter < 4.5 + day
    scans[day] = folder / f"day{day}.png"
    Image.fromarray(tumor & skull).save(scans[day])

day = 5 if flags.quick else 10
forecast(scans, day, flags.out, organ=folder / "skull.png", overwrite=flags.overwrite)
