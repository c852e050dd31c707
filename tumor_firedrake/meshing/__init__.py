"""Marking, refinement and transfer on arrays, and the Firedrake mesh made from them."""
