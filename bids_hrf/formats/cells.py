"""Interpret the text of a table cell as a number, in any spelling, or as a missing value."""

import re
import unicodedata

MISSING = "n/a"
NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
COMMA_NUMBER = re.compile(r"[+-]?[0-9]*,[0-9]+([eE][+-]?[0-9]+)?")
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[,.][0-9]{3}")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([,. '’])[0-9]{3}(\1[0-9]{3})*(?!\1)[.,][0-9]+")
_GROUPED_WHOLE = re.compile(r"[+-]?[1-9][0-9]{0,2}(([ '’][0-9]{3})+|(,[0-9]{3}){2,})")
_FORTRAN = re.compile(r"[+-]?[0-9]*\.[0-9]+[dD][+-]?[0-9]+")
_KEPT_AS_TEXT = re.compile(r"""'(.+)|="(.+)\"""")
_MARKS = str.maketrans(dict.fromkeys("−–‐‑‒－", "-") | {"＋": "+", "．": ".", "٫": "."})
# What Excel and LibreOffice show for a failed formula, in several languages.
_ERROR = re.compile(
    r"#(n/[abd]|nv|i/t|н/д|getting_data|[¡¿]?[^\W\d][\w/]*[!?])|err:[0-9]{3}", re.IGNORECASE
)
_NO_NUMBER = {"na", "nan", "<na>", "n.a.", "null", "none"}


def trimmed(cell: str) -> str:
    """Remove the spaces around a cell, and the invisible ones in it."""
    if cell.isascii():
        return cell.strip()
    cell = unicodedata.normalize("NFC", cell).replace("\u200b", "")
    return re.sub("[\xa0\u2009\u202f]", " ", cell).strip()


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, n/a or a spreadsheet's error.

    >>> [is_missing(cell) for cell in ("N/A", "#DIV/0!", "#1", "NA")]
    [True, True, False, False]
    """
    return cell.lower() in ("", MISSING) or bool(_ERROR.fullmatch(cell))


def is_missing_number(cell: str) -> bool:
    """Return whether a cell of a numeric column is missing; ``NaN`` and ``None`` count too."""
    return is_missing(cell) or cell.lower() in _NO_NUMBER


def with_plain_digits(cell: str) -> str:
    """Spell signs and digits in ASCII, without the quotes that spreadsheets put on numbers."""
    if kept := _KEPT_AS_TEXT.fullmatch(cell):
        cell = kept[1] or kept[2]
    if not cell.isascii():
        cell = "".join(str(unicodedata.decimal(c, c)) for c in cell.translate(_MARKS))
    return cell.lower().replace("d", "e") if _FORTRAN.fullmatch(cell) else cell


def ungrouped(cell: str) -> str:
    """Drop thousands separators where they can be nothing else, as in 1,234.5 and 1 234."""
    if grouped := _GROUPED.fullmatch(cell):
        return cell.replace(grouped[1], "").replace(",", ".")
    return re.sub("[ '’,]", "", cell) if _GROUPED_WHOLE.fullmatch(cell) else cell


def is_number(cell: str) -> bool:
    """Return whether a cell is a number in any spelling.

    >>> [is_number(cell) for cell in ("−1e-04", "2,5", "1 200", "20-25")]
    [True, True, True, False]
    """
    cell = ungrouped(with_plain_digits(cell))
    return bool(NUMBER.fullmatch(cell) or COMMA_NUMBER.fullmatch(cell))
