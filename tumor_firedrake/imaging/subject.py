"""What a mask shows, so that messages can name it and the keys that belong to it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Subject:
    """The object in a mask. Tumors and organs are read by the same code, in different words.

    Attributes:
        noun: what the chosen pixels are, as in "is read as tumor".
        table: the table of a case file that has the mask's keys; empty for arguments in Python.
        heading: the first word of the line that describes the file.
        may_fill: whether the object may cover the whole image.
    """

    noun: str = "tumor"
    table: str = "initial"
    heading: str = "mask"
    may_fill: bool = False

    def key(self, name: str) -> str:
        """An option as the user would write it, such as `initial.labels`."""
        return f"{self.table}.{name}" if self.table else name


TUMOR = Subject()
ORGAN = Subject(noun="organ", table="domain", heading="organ", may_fill=True)
