"""Series of masks as files, and what a forecast makes of them before any run."""

from pathlib import Path

import numpy as np
from masks import radius, save

from tumor_firedrake.imaging import read_image
from tumor_firedrake.inference.forecasting.plan import Plan
from tumor_firedrake.inference.forecasting.series import Request, Series

SHAPE = (40, 32)
X, Y = np.indices(SHAPE)
GAP = radius(SHAPE, (20.3, 16.6))


def saved(masks, ending=".npy"):
    return {
        day: save(Path(f"scan_{n}{ending}"), mask) for n, (day, mask) in enumerate(masks.items())
    }


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def result(name="forecast_mask", ending=".npy"):
    return read_image(Path("out", name + ending), 10**7).values


def radiation(name, times, dose=2, alpha=0.03):
    Path(name).write_text(
        f"[[treatment]]\nkind='radiation'\ntimes={times}\ndose={dose}\nalpha={alpha}\nbeta=0\n"
    )
    return name


def plan(scans, day, *, organ=None, labels=None, schedules=(None,), overrides=(), align=False):
    scratch = Path("scratch")
    scratch.mkdir(exist_ok=True)
    request = Request(scans, day, organ, labels, None, schedules, overrides, align)
    return Plan.of(Series(request, scratch))


def by_kind(warnings):
    return {warning.kind: warning for warning in warnings}
