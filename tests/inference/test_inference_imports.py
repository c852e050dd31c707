"""The released import paths of calibration and forecasting."""

import subprocess
import sys

import tumor_firedrake
from tumor_firedrake.calibration import Fit, calibrate
from tumor_firedrake.forecasting import forecast
from tumor_firedrake.inference import calibration


def test_the_aliases_are_the_functions_themselves():
    assert tumor_firedrake.calibrate is calibrate
    assert tumor_firedrake.forecast is forecast
    assert Fit is calibration.Fit


def test_a_forecast_can_check_its_input_without_firedrake():
    code = "import sys, tumor_firedrake.forecasting; sys.exit('firedrake' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
