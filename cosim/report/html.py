"""The frame of every HTML page: one file that holds its own style, data and plotly.

A page extends `templates/base.html`. Its plots are plain plotly dicts, drawn by the macro `plot`. Templates
escape what they print, but plotly reads markup of its own: pass every name from a user's file through
`plot_text` before it enters a spec.
"""

import base64
import re
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from cosim.report.wording import number, percent


def render(template: str, **context: Any) -> str:
    """Return the page that a template gives with these values."""
    return _environment().get_template(template).render(**context)


def plot_text(name: object) -> str:
    """Return a name that plotly shows as it is spelt, with no tag, entity or `%{field}` acted upon."""
    return re.sub(r"[&<>%]", lambda match: f"&#{ord(match[0])};", str(name))


def packed(values: Any, dtype: str = "f4") -> dict[str, str]:
    """Return a long array in plotly's binary form. NaN leaves a gap in a line."""
    with np.errstate(over="ignore"):
        raw = np.asarray(values, dtype=float).astype(f"<{dtype}").tobytes()
    return {"dtype": dtype, "bdata": base64.b64encode(raw).decode()}


def _plotly_js() -> Markup:
    return Markup((files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8"))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("cosim.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=number, percent=percent)
    environment.globals.update(plotly_js=_plotly_js)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment
