"""What an accuracy asks of the first mesh and of the steps. No Firedrake here."""

from .choice import ACCURACIES, Setting, choose, describe, finer, too_coarse
from .meshes import interface_size

__all__ = ["ACCURACIES", "Setting", "choose", "describe", "finer", "interface_size", "too_coarse"]
