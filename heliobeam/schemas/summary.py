"""What a finished job tells its caller."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Summary:
    """Where a job wrote, what it counted, and the sentences that its command prints."""

    output: str
    counts: Mapping[str, int] = field(default_factory=dict)
    lines: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "\n".join(self.lines)


@dataclass(frozen=True)
class Statistics(Summary):
    """A Summary with the object that the command's --json prints."""

    statistics: dict[str, Any] = field(default_factory=dict)
