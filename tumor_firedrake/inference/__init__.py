"""Fitting a model to observations, and forecasting with it.

Two methods stand on the modules of this package:

- `calibration` fits the parameters that a user names, in the user's own case. It minimizes a
  least-squares misfit with gradients from the adjoint.
- `forecasting` makes its own case from a few scans. It finds the posterior of a few rates by
  Gauss–Newton, and carries that forward with an ensemble.

Both name a case's numbers as `unknowns` does. They run it once on a fixed `band`, as a
`controlled` run, and replay that `trajectory` with other values. They take Jacobians by
`differences`, report their `progress`, and write their `results` in the same way.

Nothing is imported here, so that a forecast can check its input before Firedrake is loaded.
"""
