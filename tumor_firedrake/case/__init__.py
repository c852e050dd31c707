"""Case files: reading, checking and saving them. Nothing here imports Firedrake."""

from ..imaging import dice
from .case import Case, load_case
from .catalog import builtin_names, builtin_text
from .limits import Limits
from .output import Output

__all__ = ["Case", "Limits", "Output", "builtin_names", "builtin_text", "dice", "load_case"]
