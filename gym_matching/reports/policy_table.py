"""What every table of policies shares: its list of warnings, and its export to pandas and LaTeX."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from gym_matching.reports.entries import PRETRAINED
from gym_matching.reports.latex import latex_table
from gym_matching.reports.report import TabularResult, with_labels
from gym_matching.support.text import sentence

if TYPE_CHECKING:
    import pandas as pd  # type: ignore[import-untyped]


class Record(NamedTuple):
    """One policy's row of a data frame."""

    label: str
    printed_label: str
    values: Mapping[str, float | bool | None]
    warnings: Sequence[str]


def remarks(note: str, warnings: Iterable[str]) -> list[str]:
    """What a row's note says that its warnings and its printed label do not, as one line or as none."""
    warned = set(warnings)
    clauses = [
        clause for clause in note.split("; ") if clause not in ("", PRETRAINED) and sentence(clause) not in warned
    ]
    return ["; ".join(clauses)] if clauses else []


class PolicyTable(TabularResult):
    """A result with one row for each policy."""

    @abstractmethod
    def _own_warnings(self) -> tuple[str, ...]:
        """The doubts about the table as a whole."""

    @abstractmethod
    def _records(self) -> list[Record]:
        """The rows, in the order in which they are printed."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each doubt about the table, and then about each row after its label. Every output shows all of them."""
        by_row = {record.printed_label: record.warnings for record in self._records()}
        return self._own_warnings() + with_labels(by_row)

    def to_pandas(self) -> "pd.DataFrame":
        """Give the table as a data frame, with one row for each policy, in the printed order.

        Returns:
            A frame whose index is the labels. Its columns are `cost`, its half-widths, the gaps, `pretrained`,
            `safeguard_share` and `warnings`. A long-run table adds `stable` and `steps`, and a table over a log adds
            `matches` and `losses`. An unstable policy's cost is infinite, and a gap that is not known is NaN. The
            column `warnings` has the doubts about the table and about that row as one text, and
            `frame.attrs["warnings"]` is the table's whole list.

        Raises:
            ImportError: pandas is not installed.

        Example:
            >>> import gym_matching as gm
            >>> table = gm.benchmark("N", steps=100_000, baselines=["h-mwt", "maxweight"], jobs=1)
            >>> table.to_pandas()["cost"].round(1).to_dict()
            {'h-mwt': 17.7, 'maxweight': 30.9}
        """
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("to_pandas needs pandas. Run `pip install pandas`, or use to_dict.") from error

        records = self._records()
        rows = []
        for record in records:
            warnings = self._own_warnings() + with_labels({record.printed_label: record.warnings})
            rows.append({**record.values, "warnings": " ".join(warnings)})
        frame = pd.DataFrame(rows, index=pd.Index([record.label for record in records], name="policy"))
        frame.attrs["warnings"] = self.warnings
        return frame

    def to_latex(self, *, caption: str | None = None, label: str | None = None) -> str:
        r"""Give the table of costs as LaTeX, with its bounds, remarks and warnings below it.

        Every special character of a label is escaped. One that pdflatex cannot print, such as a Chinese character, is
        written as its Unicode number.

        Args:
            caption: Your own caption, as LaTeX, which is not escaped. The default is the table's title, which
                otherwise goes below the table.
            label: The key by which `\ref` finds the table, such as "tab:costs".

        Returns:
            A `table` environment with a caption. The document needs `\usepackage{booktabs}`, and nothing else.

        Example:
            >>> import gym_matching as gm
            >>> table = gm.benchmark("N", {"my_rule": "maxweight"}, steps=100_000, baselines=[], jobs=1)
            >>> [line.split(" & ")[0] for line in table.to_latex().splitlines() if " & " in line]
            ['policy', 'my\\_rule']
        """
        return latex_table(self._reports()[0], caption, label)
