"""The finished cells of a sweep: one small JSON file each, in a directory beside the CSV."""

import json
from pathlib import Path

from gym_matching.files.writing import check_writable, to_json, write_atomically
from gym_matching.support.text import sentences
from gym_matching.sweeps.cells import RESULT_COLUMNS, WARNINGS, Cell, Outcome, Row

FORMAT_VERSION = 1
# A user who names one of these expects that format, and would get CSV.
_OTHER_FORMATS = frozenset(
    """.arrow .bz2 .db .docx .feather .gz .h5 .hdf5 .htm .html .json .jsonl .mat .md .npy .npz .numbers .ods .parquet
    .pdf .pickle .pkl .png .sqlite .svg .tex .toml .tsv .xls .xlsb .xlsm .xlsx .xml .xz .yaml .yml .zip .zst""".split()  # noqa: SIM905
)


class CellStore:
    """The directory of the sweep whose CSV file is `table`. Making it checks that the CSV can be written."""

    def __init__(self, table: Path) -> None:
        self.directory = table.with_name(f"{table.name}.cells")
        if table.exists() and not self.directory.is_dir():
            raise FileExistsError(f"{table} exists, and was not written by a sweep. Choose another --out.")
        if table.suffix.lower() in _OTHER_FORMATS:
            raise ValueError(f"A sweep writes CSV, not {table.suffix}. Name the file {table.with_suffix('.csv')}.")
        check_writable(table)
        self.directory.mkdir(parents=True, exist_ok=True)

    def load(self, key: str) -> Row | None:
        """A finished cell's result. A damaged one counts as not finished."""
        file = self.directory / f"{key}.json"
        try:
            record = json.loads(file.read_bytes())
            if record["version"] == FORMAT_VERSION:
                stored = record["result"]
                result = {column: stored[column] for column in (*RESULT_COLUMNS, "agent")}
                result["bound"] = stored.get("bound")  # The first releases did not store it.
                # Nor did they tell doubts from remarks, so all of their note counts.
                result[WARNINGS] = stored.get(WARNINGS, sentences(stored["note"] or ""))
                return result
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            return None
        raise ValueError(
            f"{file} has format {record['version']!r}, and this release reads {FORMAT_VERSION}. Upgrade gym-matching."
        )

    def save(self, key: str, cell: Cell, outcome: Outcome) -> Row:
        """Store a cell, and return its result with the name of its agent's file."""
        agent = None
        if outcome.agent is not None:
            agent = f"{key}.npz"
            write_atomically(self.directory / agent, outcome.agent)
        result = outcome.result | {"agent": agent}
        record = {"version": FORMAT_VERSION, "cell": str(cell), "result": result}
        write_atomically(self.directory / f"{key}.json", to_json(record))
        return result
