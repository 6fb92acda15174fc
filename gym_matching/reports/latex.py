"""Laying out a table as LaTeX. The result is plain ASCII, and needs pdflatex with no package but booktabs."""

import re
import unicodedata
from collections.abc import Sequence

from gym_matching.reports.report import Report

_SYMBOLS = {
    # Our own symbols. A compound one comes before its parts, so that it is replaced first.
    "η̂*": r"$\hat\eta^*$",
    "τ*": r"$\tau^*$",
    "±": r"$\pm$",
    "−": "$-$",
    "·": r"$\cdot$",
    "×": r"$\times$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≈": r"$\approx$",
    "→": r"$\rightarrow$",
    "∞": r"$\infty$",
    "²": "$^2$",
    "°": r"$^\circ$",
    # LaTeX's special characters.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    **{character: f"\\{character}" for character in "&%$#_{}"},
    # The default font has other signs in the places of these.
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # At the start of a row, these would be read as an argument of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    # Punctuation, and the letters that are not a plain letter with an accent.
    "–": "{--}",
    "—": "{---}",
    "…": r"\dots{}",
    "‘": "{`}",
    "’": "{'}",
    "“": "{``}",
    "”": "{''}",
    "€": r"\texteuro{}",
    "£": r"\pounds{}",
    **{
        letter: f"{{\\{command}}}"
        for letter, command in zip("ßæÆœŒøØłŁ", ["ss", "ae", "AE", "oe", "OE", "o", "O", "l", "L"], strict=True)
    },
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
# The command for each combining accent.
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
# A hyphen that is a number's sign, a hyphen that LaTeX would join to the next, one of the symbols, or any character.
_PIECE = re.compile(
    rf"(?P<minus>(?<![^\s(])-(?=\d))|(?P<hyphen>-(?=-))|{'|'.join(map(re.escape, _SYMBOLS))}|.", re.DOTALL
)


def _character(character: str) -> str:
    """One that pdflatex has no sign for is written as its code, such as U+4E2D."""
    if character.isspace():
        return " "
    if character.isascii() and character.isprintable():
        return character
    if character in _GREEK:
        name = unicodedata.name(character).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.capitalize() if character.isupper() else name.lower()}$"
    letter, *accents = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{letter}}}"
    return f"{{[U+{ord(character):04X}]}}"


def _piece(match: re.Match[str]) -> str:
    if match["minus"]:
        return "$-$"
    if match["hyphen"]:
        return "-{}"
    return _SYMBOLS.get(match[0]) or _character(match[0])


def escaped(text: str) -> str:
    """LaTeX that prints `text` as it is."""
    return _PIECE.sub(_piece, unicodedata.normalize("NFC", text))


def _row(cells: Sequence[str]) -> str:
    return " & ".join(escaped(" ".join(cell.split())) for cell in cells) + r" \\"


def latex_table(report: Report, caption: str | None = None, label: str | None = None) -> str:
    """A floating table, with the report's footer and warnings below it. `caption` and `label` are LaTeX already.

    The report's title is the default caption. Otherwise it goes below the table, as it says what was measured.
    """
    alignment = "l" * report.text_columns + "r" * (len(report.columns) - report.text_columns)
    below = [escaped(line) for line in report.footer if line]
    if caption is None:
        caption = escaped(report.title)
    else:
        below.insert(0, escaped(report.title))
    below += [rf"\textbf{{Warning.}} {escaped(warning)}" for warning in report.warnings]
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{caption}}}",
        *([rf"\label{{{label}}}"] if label else []),
        r"\smallskip\small\setlength{\tabcolsep}{4pt}",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        _row(report.columns),
        r"\midrule",
        *map(_row, report.rows),
        r"\bottomrule",
        r"\end{tabular}",
        r"\par\smallskip\footnotesize\raggedright",
        *(rf"{line}\par" for line in below),
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
