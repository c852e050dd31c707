"""The discrete adjoint of a run, which the forward loop knows nothing of.

A run is a sequence of operations. `operations` has the vector–Jacobian product of each, and two
drivers chain them: `tape` for pyadjoint, and `replay` with checkpoints for long runs.
"""
