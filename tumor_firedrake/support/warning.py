"""Warnings that a program can tell apart without reading them."""

from typing import Self


class WarningText(str):
    """A warning's sentence, which also has a `kind`: a short, fixed name for its cause.

    It is a string in every other way, so it can be printed, searched and written to JSON.
    """

    kind: str

    def __new__(cls, kind: str, text: str) -> Self:
        warning = super().__new__(cls, text)
        warning.kind = kind
        return warning

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.kind, str(self)

    def about(self, subject: str) -> "WarningText":
        """The same warning, led by the file or key that it is about."""
        return WarningText(self.kind, f"{subject}: {self}")
