"""Text and tables as LaTeX, in ASCII, so that any engine and any preamble can set them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from .text import printable

ROWS_A_PAGE = 44

# Inside a document, LaTeX has made \@nodocument do nothing. That tells the file whether it stands alone.
OPENING = r"""% Compile this file, or \input it into a document. It looks best there with booktabs and graphicx.
\expandafter\ifx\csname @nodocument\endcsname\relax
  \def\aftertables{}
\else
  \documentclass{article}
  \usepackage[margin=2cm]{geometry}
  \usepackage{booktabs,graphicx}
  \def\aftertables{\end{document}}
  \begin{document}
\fi
\providecommand{\toprule}{\hline}\providecommand{\midrule}{\hline}\providecommand{\bottomrule}{\hline}
\providecommand{\resizebox}[3]{#3}
"""
CLOSING = "\\aftertables\n"

_GREEK = """alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma sigma tau
    upsilon varphi chi psi omega epsilon phi mu Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"""
_SIGNS = "leq geq neq approx pm times cdot infty to nabla partial"
_MATHS = dict(zip("αβγδεζηθικλμνξπρςστυφχψωϵϕµΓΔΘΛΞΠΣΥΦΨΩ≤≥≠≈±\u00d7·∞→∇∂", f"{_GREEK} {_SIGNS}".split(), strict=True))
_LETTERS = dict(zip("ßæÆœŒøØłŁ", ["ss", "ae", "AE", "oe", "OE", "o", "O", "l", "L"], strict=True))
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
_SPELLED = (
    {char: f"\\{char}" for char in "#%&_{}"}
    | {char: f"{{{char}}}" for char in "[*"}  # which a line break before them would take for its argument
    | {char: f"$\\{name}$" for char, name in _MATHS.items()}
    | {char: f"\\{name}{{}}" for char, name in _LETTERS.items()}
    | {char: f"\\texttt{{\\char{ord(char)}}}" for char in '"$^~'}  # which the usual font lacks
    | {"\\": r"\textbackslash{}", "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\`{}"}
    | {"\u2013": r"\textendash{}", "\u2014": r"\textemdash{}", "\u2212": "$-$", "²": "$^2$", "³": "$^3$"}
)


def escape(text: str) -> str:
    """LaTeX that prints the text. A character that its standard fonts lack is printed as its code, such as <U+4E2D>."""
    spelled = "".join(map(_spell, unicodedata.normalize("NFC", printable(text))))
    return re.sub(r"([-',])(?=\1)", r"\1{}", spelled)  # two of these would merge into another character


def _spell(char: str) -> str:
    if char in _SPELLED or char.isascii():
        return _SPELLED.get(char, char)
    parts = unicodedata.normalize("NFD", char)
    letter, accent = parts[0], parts[1:]
    if letter.isascii() and letter.isalpha() and accent in _ACCENTS:
        return f"\\{_ACCENTS[accent]}{{{letter}}}"
    return escape(f"<U+{ord(char):04X}>")


def table(title: str, lines: Sequence[Sequence[str]], is_numeric: Sequence[bool], note: str) -> str:
    """The first of the `lines` is the header. A long table is cut into pages, and a wide one is scaled to fit."""
    title = re.sub(r"^(Table \d+): (.*)", r"\2 (the paper's \1)", title)  # LaTeX numbers its tables itself
    header = _row(map(escape, lines[0]))
    rows = [_row(map(_cell, line, is_numeric)) for line in lines[1:]]
    starts, pages = range(0, len(rows) or 1, ROWS_A_PAGE), []
    for start in starts:
        page = [
            r"\begin{table}[!htbp]\centering\small" + r"\addtocounter{table}{-1}" * bool(start),
            rf"\caption{{{escape(title)}{' (continued)' * bool(start)}}}\smallskip",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{''.join('r' if numeric else 'l' for numeric in is_numeric)}}}",
            *[r"\toprule", header, r"\midrule", *rows[start : start + ROWS_A_PAGE], r"\bottomrule"],
            r"\end{tabular}}",
        ]
        if note and start == starts[-1]:
            paragraphs = r"\par ".join(map(escape, note.splitlines()))
            page.append(rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {paragraphs}}}")
        pages.append("\n".join([*page, r"\end{table}", ""]))
    return "\n".join(pages)


def document(tables: Iterable[str]) -> str:
    return "\n".join([OPENING, *tables, CLOSING])


def _cell(text: str, is_numeric: bool) -> str:
    return re.sub(r"^-(?=\d)", "$-$", escape(text)) if is_numeric else escape(text)


def _row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"
