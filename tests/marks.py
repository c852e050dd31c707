"""Which values of a parameter are left to `make test-all`."""

import pytest


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_but(values, *quick):
    """The values, of which `make test` runs only the `quick` ones."""
    assert all(value in values for value in quick)
    return [value if value in quick else slow(value) for value in values]
