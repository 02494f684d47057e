"""The frame of every HTML page: one file that holds its own style, data and plotly.

A page is a template in `templates/`, rendered by `render("NAME.html", ...)`:

    {% extends "base.html" %}
    {% from "macros.html" import banner, plot %}
    {% block title %}Sweep of {{ study }}{% endblock %}
    {% block content %}
      {{ banner(passed, "Every scenario holds.", cautions) }}
      <section><h2>Nadirs</h2><p>What this shows.</p>{{ plot("nadirs", spec, "A caption.") }}</section>
    {% endblock %}

`spec` is a plain plotly dict, {"data": [...], "layout": {...}}, in JSON's own types. Fonts, grid lines and
margins have defaults, and the height is `layout["height"]`. Templates escape what they print, but plotly
reads markup of its own: pass every name from a user's file through `plot_text` before it enters a spec.

Templates have the filters `number` and `percent`. The style knows `table` (cells are right-aligned, except
those of class `text`), `tr.failed`, `.pair` (two blocks side by side), `.note` and `details`.
"""

import base64
import re
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

MISSING = "–"


def render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(**context)


def plot_text(name: object) -> str:
    """A name that plotly shows as it is spelt, with no tag, entity or `%{field}` acted upon."""
    return re.sub(r"[&<>%]", lambda found: f"&#{ord(found[0])};", str(name))


def packed(values: Any, dtype: str = "f4") -> dict[str, str]:
    """A long array for a spec, in plotly's binary form. NaN leaves a gap in a line."""
    with np.errstate(over="ignore"):
        raw = np.asarray(values, dtype=float).astype(f"<{dtype}").tobytes()
    return {"dtype": dtype, "bdata": base64.b64encode(raw).decode()}


def number(value: float | None, digits: int = 4, *, zeros: bool = False) -> str:
    """So many significant digits, or a longer whole part; a dash for None. `zeros` keeps trailing ones."""
    if value is None:
        return MISSING
    if value == 0:
        return "0"
    if 10 ** (digits - 1) <= abs(float(f"{value:.{digits}g}")) < 1e9:
        return f"{value:.0f}"
    return re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", format(value, f"{'#' if zeros else ''}.{digits}g"))


def percent(ratio: float | None, digits: int = 3) -> str:
    return MISSING if ratio is None else f"{number(100 * ratio, digits)}%"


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
