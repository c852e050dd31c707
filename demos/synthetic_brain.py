"""A synthetic head: a brain-like organ with ventricles, a falx and two tissues, and a tumor."""

import datetime as dt
from pathlib import Path

import nibabel
import numpy as np

START = dt.date(2024, 3, 4)
CENTRE = (22.0, 18.0, 22.0)  # of the tumor, in mm


def write(folder: Path, voxel: float) -> None:
    """The images, of 240 × 240 × 155 mm in voxels of that size, and the radiation's schedule."""
    shape = np.round(np.array([240, 240, 155]) / voxel).astype(int)
    affine = np.diag([voxel, voxel, voxel, 1.0])
    affine[:3, 3] = -(shape // 2) * voxel
    x, y, z = (
        (np.indices(shape, sparse=True)[i] * voxel + affine[i, 3]).astype("f4") for i in range(3)
    )

    def radius(centre: tuple[float, ...], *axes: float) -> np.ndarray:
        """1 on an ellipsoid."""
        parts = zip((x, y, z), centre, axes, strict=True)
        return np.sqrt(sum(((at - middle) / axis) ** 2 for at, middle, axis in parts))

    brain, folds = radius((0, 0, 0), 66, 84, 58), np.sin(x / 7) * np.sin(y / 8) * np.sin(z / 6)
    labels = np.where(brain < 1, np.where(brain + 0.13 * folds < 0.76, 2, 1), 0)
    labels[(abs(x) < voxel / 2) & ((z > 8) | (abs(y) > 45))] = 0  # the falx, one voxel thick
    for side in (-1, 1):
        labels[radius((11 * side, -6, 0), 6, 27, 9) < 1] = 0
    images = {
        "tissues": labels.astype(np.uint8),
        "tumor": (radius(CENTRE, 17, 19, 15) + 0.12 * folds < 1) & (x > 0) & (labels > 0),
        "cavity": radius((27, 21, 27), 14, 15, 14) < 1,
        "dose": (1 / (1 + np.exp(np.minimum(radius(CENTRE, 4, 4, 4) - 9, 50)))).astype("f4"),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, values in images.items():
        values = values.view(np.uint8) if values.dtype == bool else values
        nibabel.Nifti1Image(values, affine).to_filename(folder / f"{name}.nii.gz")
    days = [START + dt.timedelta(42 + 7 * week + day) for week in range(6) for day in range(5)]
    rows = "".join(f"{day:%d.%m.%Y};2,0\n" for day in days)
    (folder / "radiation.csv").write_text("Date;Dose (Gy)\n" + rows)
