"""Block preconditioners for Cahn–Hilliard systems (the paper's section 6).

They read their blocks from the Jacobian's form, so they serve any Firedrake solver, and need
neither a model of this package nor its accelerators.
"""
