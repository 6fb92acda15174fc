"""What every result has: the list of doubts about its numbers."""

from gym_matching.support.text import sentences


class Result:
    """A result records each doubt once, in `note`. Every output shows them all, by reading `warnings`.

    Attributes:
        note: The doubts as one line, joined by semicolons.
    """

    note: str = ""

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each doubt about the numbers of this result, as a sentence. It is empty if there is none."""
        return sentences(self.note)
