"""Reports of runs on the compiled engine, and reading what they say."""

import html
import re

from cosim.report.page import render_page
from cosim.validate.record import validation_report
from tests.support.grids import compiled, outcome_of


def report_of(study, simulator=None, **policies):
    """Return the report of these policies alone, each named and labelled by its keyword."""
    simulator = simulator or compiled(study)
    outcomes = {name: outcome_of(simulator, policy, label=name) for name, policy in policies.items()}
    return validation_report(study, outcomes, {}, simulator="andes", rest_plants=simulator.rest_plants)


def texts_by_kind(cautions):
    return {caution.kind: caution.text for caution in cautions}


def plain_text(text):
    """Return text without its HTML tags and line breaks."""
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", text)).split())


def top_of_page(report):
    """Return the text of a report's page from the verdict to the navigation."""
    page = render_page(report.record, report.trajectories)
    return plain_text(page[page.index('id="verdict"') : page.index("<nav>")])
