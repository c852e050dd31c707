"""What a model asks of the mesh and the steps. No Firedrake here."""

from .choice import ACCURACIES, Run, choose, describe, finer, too_coarse
from .meshes import interface_size

__all__ = ["ACCURACIES", "Run", "choose", "describe", "finer", "interface_size", "too_coarse"]
