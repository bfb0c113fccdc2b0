"""Text files and Excel sheets as rows of cells."""

import csv
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from .. import _limits
from .._errors import InputError, suggestion
from .files import decode, file_kind, read_bytes
from .numbers import is_number
from .units import tidy

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_COMMENT = re.compile(r"[\s\"]*(#+(?![A-Z/]+[!?0]|N/A)|%|!|//)")
_RULE = re.compile(r"[-=_+|:~*\s,;]*")
_LONGEST_LINE = 100_000
_LARGEST_WORKBOOK = 2_000_000_000  # unzipped


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    cells: list[str]
    text: str = ""  # kept where spaces separate, since headings may contain them
    comment: bool = False


@dataclass(frozen=True)
class Sheet:
    name: str
    rows: list[Row]  # none of them empty
    form: str
    unit: str = "line"

    def where(self, row: Row) -> str:
        return f"{self.name}, {self.unit} {row.line}"


def read_sheets(path: Path, sheet: str | None) -> list[Sheet]:
    kind = file_kind(path)
    if kind == "excel":
        return _workbook(path, sheet)
    if kind != "text":
        raise InputError(
            f"{path} is an {kind} file, which is not read here: save it as .xlsx or .csv"
        )
    if sheet is not None:
        raise InputError(f"{path}: sheet does not apply to a text file")
    text = tidy(decode(read_bytes(path, _limits.TEXT_FILE_BYTES), path))
    _limits.require(f"{path}: the number of lines", text.count("\n"), _limits.TABLE_VALUES + 1000)
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if not _RULE.fullmatch(line)
    ]
    lines = [(number, line) for number, line in lines if not re.fullmatch(r'"?sep=."?\s*', line)]
    for number, line in lines:
        _limits.require(f"{path}, line {number}: the length", len(line), _LONGEST_LINE)
    separator = _separator([line for _, line in lines if not _COMMENT.match(line)])
    rows = [_row(number, line, separator) for number, line in lines]
    return [
        Sheet(
            str(path),
            [row for row in rows if any(row.cells)],
            f"separated by {SEPARATORS[separator]}",
        )
    ]


def _row(number: int, line: str, separator: str) -> Row:
    comment = _COMMENT.match(line)
    if comment:
        line = line[comment.end() :]
    elif "#" in line or "!" in line:
        line = re.sub(r"\s+(#(?![A-Z/]+[!?0]|N/A)|!)[^\"]*$", "", line)
    return Row(
        number, _split(line, separator), line if separator == " " else "", comment is not None
    )


def _split(line: str, separator: str) -> list[str]:
    if '"' in line:
        line = " ".join(line.split()) if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    else:
        cells = line.split(None if separator == " " else separator)
    cells = [cell.strip() for cell in cells]
    return [cell.strip("'") for cell in cells] if "'" in line else cells


def _separator(lines: list[str]) -> str:
    """The one that leaves rows of intact numbers; among equals, the first of SEPARATORS."""
    sample = lines[:: len(lines) // 200 + 1]

    def merit(separator: str) -> tuple[float, ...]:
        rows = [_row(0, line, separator).cells for line in sample]
        rows = [cells for cells in rows if sum(map(is_number, cells)) >= 2]
        if not rows:  # a table of words, or of one column
            return 0, 0, 0, sum(separator in line for line in sample) if separator != " " else 0.5
        even = Counter(map(len, rows)).most_common(1)[0][1] / len(rows)
        # Read with commas, "0,5;1,5" leaves the cell "5;1", and "0,5 1,5" the cell "5 1".
        torn = sum(
            bool(re.fullmatch(r"[-+\d.,eEdD]+([;|\s]+[-+\d.,eEdD]+)+", cell))
            and not is_number(cell)
            for cells in rows
            for cell in cells
        )
        return (
            len(rows) / len(sample) > 0.5,
            torn < len(rows) / 2,
            even > 0.8 or separator != "\t",
            len(rows) >= 2,
        )

    return max(SEPARATORS, key=merit)


def _workbook(path: Path, wanted: str | None) -> list[Sheet]:
    import openpyxl

    _limits.require(f"{path}: the size in bytes", path.stat().st_size, _limits.TEXT_FILE_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        _limits.require(f"{path}: the unzipped size in bytes", size, _LARGEST_WORKBOOK)
        with open(path, "rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            names = [sheet.title for sheet in book.worksheets]
            if wanted is not None and wanted not in names:
                raise InputError(f"{path} has no sheet {wanted!r}. {suggestion(wanted, names)}")
            sheets = []
            for name in [wanted] if wanted else names:
                book[name].reset_dimensions()  # some programs write wrong ones
                rows = []
                for number, values in enumerate(book[name].iter_rows(values_only=True), 1):
                    cells = [_cell(value) for value in values]
                    if any(cells):
                        comment = _COMMENT.match(cells[0])
                        cells[0] = cells[0][comment.end() if comment else 0 :].strip()
                        rows.append(Row(number, cells, comment=comment is not None))
                sheets.append(Sheet(f"{path}, sheet {name!r}", rows, "Excel", "row"))
            return sheets
    except InputError:
        raise
    except Exception as error:  # zipfile, XML and openpyxl each fail in many ways
        raise InputError(f"{path} is not a readable Excel workbook: {error}") from None


def _cell(value: object) -> str:
    # The exponent marks a true number, whose dot cannot be a thousands separator.
    if isinstance(value, float):
        return repr(value) if "e" in repr(value) else f"{value!r}e0"
    return "" if value is None else tidy(str(value)).strip()
