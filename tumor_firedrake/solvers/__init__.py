"""Presets, preconditioners, and the solvers for one step on one mesh."""
