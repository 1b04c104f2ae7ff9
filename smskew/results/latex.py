"""Text as LaTeX that needs no packages."""

import unicodedata

_SYMBOLS = {
    "≥": r"\ge",
    "≤": r"\le",
    "≠": r"\ne",
    "≈": r"\approx",
    "∞": r"\infty",
    "→": r"\rightarrow",
    "−": "-",
    "µ": r"\mu",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho "
    "sigma tau upsilon phi chi psi omega "
    "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_SYMBOLS |= dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ",
        ("\\" + name for name in _GREEK.split()),
        strict=True,
    )
)
_ESCAPES = (
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: f"${name}$" for character, name in _SYMBOLS.items()}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "|": r"\textbar{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)
#: What pdflatex sets in its default fonts, beyond ASCII and accented letters.
_KNOWN = "ßæÆøØœŒłŁ¡¿°±×÷²³¹½¼¾·£€§©–—‘’“”…"
#: The accents that those fonts have: grave, acute, circumflex, tilde, macron, breve,
#: dot, diaeresis, ring, double acute, caron and cedilla.
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"


def escape(text: str) -> str:
    """Return text with its special characters escaped for LaTeX.

    A character that pdflatex lacks is shown there by its code point, and in XeLaTeX as
    it is.
    """
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _character(character: str) -> str:
    """Return the LaTeX for one character."""
    if character in _ESCAPES or character.isascii() or character in _KNOWN:
        return _ESCAPES.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    accented = letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS
    if accented and ord(character) < 0x180:
        return character
    return rf"{{\ifdefined\Umathchar {character}\else(U+{ord(character):04X})\fi}}"
