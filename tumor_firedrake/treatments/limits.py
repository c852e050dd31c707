"""The sizes beyond which a schedule is taken for a mistake."""

from dataclasses import dataclass

from ..support.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ScheduleLimits:
    """Steps land on every dose, so a slip of the pen in a schedule could make a run last for weeks.

    Attributes:
        doses: the most that one course may have.
        days: the furthest that a treatment may lie from time 0.
    """

    doses: int = 10_000
    days: int = 20_000

    def check_rows(self, count: int) -> None:
        """Refuse a table that has more rows than a course may have doses."""
        if count > self.doses:
            raise InputError(
                f"it has more rows than the limit of {self.doses:,}; raise limits.doses if they "
                "are meant"
            )

    def check_doses(self, count: float) -> None:
        """Refuse too many doses."""
        if count > self.doses:
            raise InputError(
                f"{count:,.0f} doses are more than the limit of {self.doses:,}; raise limits.doses "
                "if they are meant"
            )

    def check_days(self, subject: str, days: float) -> None:
        """Refuse something that lies so many days after time 0, or before it if negative."""
        if abs(days) > self.days:
            raise InputError(
                f"{subject} lies {abs(days):,.0f} days {'after' if days > 0 else 'before'} time 0, "
                f"beyond the limit of {self.days:,}; check the year and the unit, or raise "
                "limits.days"
            )
