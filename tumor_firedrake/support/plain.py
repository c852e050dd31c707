"""The switch between the plain path and the accelerators.

The plain path uses Firedrake's public interface. A few of its functions are marked
`@accelerated_by(name)`, and the module `accelerators.<name>` has a faster one of the same name and
signature. With TUMOR_FIREDRAKE_PLAIN=1 in the environment, that package is never imported.
"""

import functools
import importlib
import os
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from .errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

VARIABLE = "TUMOR_FIREDRAKE_PLAIN"
ACCELERATORS = ("mesh", "matrix", "residual", "assembler")


def switched_off() -> set[str]:
    """The accelerators that the variable turns off: all for 1, none for 0, or those it lists."""
    text = os.environ.get(VARIABLE, "").strip().lower()
    if text in ("", "0", "false", "no", "off"):
        return set()
    if text in ("1", "true", "yes", "on"):
        return set(ACCELERATORS)
    names = {name.strip() for name in text.split(",")}
    if not names <= set(ACCELERATORS):
        raise InputError(
            f"{VARIABLE} must be 0, 1 or some of {', '.join(ACCELERATORS)}, not {text!r}"
        )
    return names


def accelerated_by(
    name: str,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Let an accelerator stand in for a function. It returns NotImplemented to decline a case."""

    def decorate(plain: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(plain)
        def either(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
            if name not in switched_off():
                module = importlib.import_module("..accelerators", __package__).load(name)
                if module is not None:
                    result = getattr(module, plain.__name__)(*arguments, **named)
                    if result is not NotImplemented:
                        return result
            return plain(*arguments, **named)

        return either

    return decorate
