"""Numbers as people and spreadsheets write them, with either decimal mark."""

import re
import unicodedata


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
# Most cells of a long table: a point that cannot be a separator of thousands.
_PLAIN = re.compile(r"-?(?:0\.[0-9]+|[0-9]+\.(?:[0-9]{1,2}|[0-9]{4,}))")


def readings(text: str) -> dict[str, float]:
    """The value of the text under each decimal mark with which it is a number."""
    if _PLAIN.fullmatch(text):
        return {".": float(text)}
    # Normalising would make 10³ into 103.
    if not text.isascii() and any(unicodedata.category(character) == "No" for character in text):
        return {}
    text = unicodedata.normalize("NFKC", text).lower().replace("−", "-").replace("–", "-").removeprefix("'")
    text = re.sub(r"^([-+(]?)[$€£¥] ?| ?[$€£¥]$", r"\1", text).replace("∞", "inf")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    if re.fullmatch(r"[+-]?inf(inity)?", text):
        return dict.fromkeys(_PATTERNS, float(text))
    values = {}
    for mark, pattern in _PATTERNS.items():
        if pattern.fullmatch(text):
            digits = re.sub(rf"[^-+e\d{mark}]", "", text)
            values[mark] = float(digits.replace(",", "."))
    return values
