"""Case files: reading, checking and saving them. Nothing here imports Firedrake.

`syntax` parses the text, and `schema` knows the tables and their keys. `reader` makes checked
objects of them, with one module for each table that needs it, such as `domain` or `treatments`. The
result is a `Case`, which `writer` turns back into a file.
"""

from ..imaging import dice
from .case import Case, load_case
from .catalog import builtin_names, builtin_text
from .limits import Limits
from .output import Output

__all__ = ["Case", "Limits", "Output", "builtin_names", "builtin_text", "dice", "load_case"]
