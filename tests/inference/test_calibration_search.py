"""The optimizer and the warnings, on functions whose answers are known."""

import numpy as np
import pytest
from mpi4py import MPI

from tumor_firedrake.inference.calibration import search as search_module
from tumor_firedrake.inference.calibration.identifiability import (
    gauss_newton_matrix,
    spreads,
    undetermined,
)
from tumor_firedrake.inference.calibration.search import Search
from tumor_firedrake.support.errors import StepFailure


def search(target, fails_above=np.inf, high=1e4, report=lambda text: None):
    def function(values):
        if values[0] > fails_above:
            raise StepFailure("too fast")
        error = np.log(values / target)
        return error @ error, 2 * error / values

    return Search(function, np.ones(2), np.array([[1e-4, high]] * 2), report=report)


def test_the_search_goes_beyond_its_first_box():
    far = search([500, 0.002])
    assert far.run(50) is None
    np.testing.assert_allclose(far.best.values, [500, 0.002], rtol=1e-4)


def test_each_iteration_says_how_long_the_search_has_taken(monkeypatch):
    lines = []
    monkeypatch.setattr(search_module, "monotonic", lambda: 100.0)
    timed = search([5, 0.2], report=lines.append)
    monkeypatch.setattr(search_module, "monotonic", lambda: 175.0)
    timed.run(7)
    assert lines[0].startswith("Iteration 1 of at most 7, after 01:15: misfit")


def test_a_failed_run_shortens_the_step():
    careful = search([1.5, 0.9], fails_above=1.6)
    assert careful.run(50) is None
    assert careful.failures > 0
    np.testing.assert_allclose(careful.best.values, [1.5, 0.9], rtol=1e-4)


def test_a_minimum_among_failures_ends_at_their_edge_and_says_so():
    blocked = search([3, 1], fails_above=2)
    assert "too fast" in blocked.run(50)
    assert 1.98 < blocked.best.values[0] <= 2


def test_bounds_and_the_limit_on_iterations_hold():
    bounded = search([30, 2], high=5)
    assert "limit of 0" in bounded.run(0)
    assert bounded.evaluations == 1
    assert bounded.run(50) is None
    np.testing.assert_allclose(bounded.best.values, [5, 2], rtol=1e-4)


@pytest.mark.parametrize(
    ("residuals", "misfit", "expected"),
    [
        (lambda a, b, c: [a, b, c], 0.1, []),
        (lambda a, b, c: [a * c, b], 0.1, ["cannot tell a and c apart"]),
        (lambda a, b, c: [a * b, b * c], 0.1, ["cannot tell a, b and c apart"]),
        (lambda a, b, c: [a, c], 0.1, ["hardly depend on b"]),
        (lambda a, b, c: [a, b, c / 10], 0.1, ["fix c only loosely"]),
        (lambda a, b, c: [a, b, c / 10], 1e-4, []),
    ],
)
def test_warnings(residuals, misfit, expected):
    matrix = gauss_newton_matrix(
        lambda values: np.array(residuals(*values)), np.ones(3), MPI.COMM_SELF
    )
    warnings = undetermined("abc", matrix, misfit)
    assert len(warnings) == len(expected)
    assert all(part in warning for part, warning in zip(expected, warnings, strict=True))


def test_each_warning_has_the_kind_of_its_cause():
    def residuals(values):
        a, b, _, d = values
        return np.array([a * b, d / 10])

    matrix = gauss_newton_matrix(residuals, np.ones(4), MPI.COMM_SELF)
    kinds = [warning.kind for warning in undetermined("abcd", matrix, 0.1)]
    assert kinds == ["insensitive", "collinear", "loosely-determined"]


def test_the_spread_lets_the_other_parameters_adapt():
    # The least of 2x² + 2xy + y² over y is x², and over x it is y²/2.
    np.testing.assert_allclose(spreads(np.array([[2.0, 1], [1, 1]]), 0.25), [0.5, 0.5**0.5])
