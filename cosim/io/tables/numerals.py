"""Numbers as people and spreadsheets write them, with either decimal mark."""

import re
import unicodedata


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, and this separator of thousands or a space."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
# Most cells of a long table: a point that cannot be a separator of thousands.
_PLAIN = re.compile(r"-?(?:0\.[0-9]+|[0-9]+\.(?:[0-9]{1,2}|[0-9]{4,}))")
_CURRENCY = re.compile(r"^([-+(]?)[$€£¥] ?| ?[$€£¥]$")


def readings(text: str) -> dict[str, float]:
    """Return the text's value under each decimal mark, "." or ",", with which it is a number."""
    if _PLAIN.fullmatch(text):
        return {".": float(text)}
    # Normalising would make 10³ into 103.
    if _has_superscript_or_fraction(text):
        return {}
    text = _without_formatting(text)
    if re.fullmatch(r"[+-]?inf(inity)?", text):
        return dict.fromkeys(_PATTERNS, float(text))
    values = {}
    for mark, pattern in _PATTERNS.items():
        if pattern.fullmatch(text):
            ungrouped = re.sub(rf"[^-+e\d{mark}]", "", text)
            values[mark] = float(ungrouped.replace(",", "."))
    return values


def _has_superscript_or_fraction(text: str) -> bool:
    return not text.isascii() and any(unicodedata.category(character) == "No" for character in text)


def _without_formatting(text: str) -> str:
    """Return a number without a spreadsheet's apostrophe, its currency sign or its typographic minus."""
    text = unicodedata.normalize("NFKC", text).lower().removeprefix("'")
    text = text.replace("−", "-").replace("–", "-").replace("∞", "inf")
    text = _CURRENCY.sub(r"\1", text)
    # Accountants put a negative amount in brackets.
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    return text
