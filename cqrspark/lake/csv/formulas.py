"""Which cells a spreadsheet would run as a formula."""

import re

_NUMBER = r"[$€£¥]?\s?[\d.,'\s]*\d([eE][-+]?\d+)?"
# After a sign, these compute nothing: a number with its unit, a telephone number, and plain words.
_HARMLESS = re.compile(
    rf"[-+]({_NUMBER}([^-+*/^&=<>|!(]|(?<=[^\W\d])/)*|(?i:inf|infinity))"
    r"|\+(?=(\D*\d){7})[\d\s().-]+"
    r"|[-+] (?!\$?[A-Z]{1,3}\$?\d)[^+*/^&=<>|!(]*"
    r"|[-+@]\W*"
)
# A longer cell that starts like a formula is taken for one, which keeps the search quick.
_LONGEST_HARMLESS = 1000


def is_formula(cell: str) -> bool:
    """Whether a spreadsheet might run this cell: `=A1` and `-2+3` count, and `-5 kg` does not."""
    text = cell.strip()
    if not text.startswith(("=", "+", "-", "@")):
        return False
    return len(text) > _LONGEST_HARMLESS or not _HARMLESS.fullmatch(text)
