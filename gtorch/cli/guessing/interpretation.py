"""A way to read a table, and the choice between several."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Interpretation:
    """Options that read a table, or one aspect of it, and what they assume, worded to follow "If".

    `conditions` are the values of `--where`, which may be given more than once.
    """

    options: dict[str, str]
    assumption: str
    conditions: tuple[str, ...] = ()

    def joined(self, other: "Interpretation") -> "Interpretation":
        """Return the interpretation that assumes both."""
        assumptions = filter(None, [self.assumption, other.assumption])
        return Interpretation(
            self.options | other.options, ", and ".join(assumptions), self.conditions + other.conditions
        )


@dataclass(frozen=True)
class Guess:
    """The plausible interpretations, likeliest first, and the questions that the table leaves open."""

    interpretations: list[Interpretation]
    questions: list[str] = field(default_factory=list)

    @property
    def is_certain(self) -> bool:
        return len(self.interpretations) == 1 and not self.questions
