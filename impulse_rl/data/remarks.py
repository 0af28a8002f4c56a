"""What a reader has to tell the user about a file."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Remarks:
    dropped: Counter[str] = field(default_factory=Counter)  # rows, by the reason
    notes: list[str] = field(default_factory=list)  # what was plain, and was handled
    warnings: list[str] = field(default_factory=list)  # what was read one way, but may mean something else
    absent: Counter[str] = field(default_factory=Counter)  # periods that had no row, by what a period is
    cancelled: list[float] = field(default_factory=list)  # the orders that a later row took back

    def counts(self) -> "Remarks":
        """What can be added up over many series."""
        return Remarks(self.dropped, absent=self.absent, cancelled=self.cancelled)

    def __add__(self, other: "Remarks") -> "Remarks":
        return Remarks(
            self.dropped + other.dropped,
            self.notes + other.notes,
            self.warnings + other.warnings,
            self.absent + other.absent,
            self.cancelled + other.cancelled,
        )
