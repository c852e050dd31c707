"""Radiation, drugs and resection.

`laws` says what each does to the tumor, `calendar` when the time steps must take notice, and
`schedules` reads times and doses from tables. Importing the package does not import Firedrake.
"""

from .calendar import Calendar, shifted, timeline
from .laws import Course, Drug, Radiation, Resection, Treatment

__all__ = [
    "Calendar",
    "Course",
    "Drug",
    "Radiation",
    "Resection",
    "Treatment",
    "timeline",
    "shifted",
]
