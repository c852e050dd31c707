"""The rival's time steps."""

import numpy as np

_GROWTH = 1.15


def ramped_steps(end: float, longest: float, first: float = 1 / 32) -> list[float]:
    """Steps that grow from a fraction `first` of `longest` to about that, and add up to `end`."""
    ramp = longest * first * _GROWTH ** np.arange(int(-np.log(first) / np.log(_GROWTH)))
    count = int(np.ceil((end - ramp.sum()) / longest))
    return [*ramp.tolist(), *[float(end - ramp.sum()) / count] * count]
