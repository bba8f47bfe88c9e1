"""Read the name of a term into its predictors, whatever their order and coding."""

import re
from collections.abc import Collection

# These change a predictor's coding or its units, but not the fits that it allows.
_RECODING = re.compile(r"(?:C|I|S|T|center|scale|standardize)\((.*)\)")
_DUMMY = re.compile(r"(?:B|binary)\((.*)\)")
_CONSTANT = {"1", "Intercept"}


def _split(text: str, separator: str) -> list[str]:
    """Split at the separators that are outside all brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == separator and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def bare(factor: str, two_valued: Collection[str] = ()) -> str:
    """Strip a factor of its coding: ``C(a, Sum)`` is ``a``.

    A dummy keeps its level, unless its column has only two values and so is all in the dummy.
    """
    factor = factor.replace("`", "").replace('"', "'").strip()
    if match := _RECODING.fullmatch(factor):
        return bare(_split(match[1], ",")[0], two_valued)
    if match := _DUMMY.fullmatch(factor):
        column, *levels = (x.strip() for x in _split(match[1], ","))
        level = re.sub(r"^success\s*=\s*", "", "".join(levels))
        return bare(column) if column in two_valued else f"binary({bare(column)},{level})"
    return factor.replace(" ", "")


def factors_and_grouping(
    name: str, two_valued: Collection[str] = ()
) -> tuple[frozenset[str], frozenset[str]]:
    """Return the bare predictors before the bar, and those after it."""
    if name.startswith("(") and name.endswith(")"):
        name = name[1:-1]
    effect, *grouping = _split(name, "|")
    factors = {bare(factor, two_valued) for factor in _split(effect, ":")} - _CONSTANT
    return frozenset(factors), frozenset(bare(x) for part in grouping for x in _split(part, ":"))


def levels_in(label: str) -> frozenset[str]:
    """Return the levels that a column is for, from a label such as ``a[low]:b[high]``."""
    return frozenset(piece.rpartition("[")[2] for piece in _split(label, ":") if piece[-1:] == "]")


def transforms_in(name: str) -> set[str]:
    """Name the calls that give a predictor other units, or other contrasts than the usual."""
    calls = re.findall(r"\b(?:center|scale|standardize|S|T)(?=\()|\b(?:Sum|Treatment)\b", name)
    return {"scale" if x == "standardize" else x for x in calls}
