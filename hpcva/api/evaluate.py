"""The likelihood of an input's data, with its model integrated at its own values."""

import logging
import math
from typing import TYPE_CHECKING

from hpcva.analysis.likelihood import Likelihood, likelihoods
from hpcva.formats.toml.own_values import own_reports
from hpcva.formats.toml.section import Section

if TYPE_CHECKING:
    import pandas

log = logging.getLogger(__name__)


def evaluate(
    name: str, document: Section, data: "pandas.DataFrame | None" = None
) -> tuple[Likelihood, dict[str, Likelihood]]:
    """Of all the data, and of each series."""
    inputs, z, reports = own_reports(name, document, data)
    for caution in inputs.cautions:
        log.warning("%s: %s", name, caution)
    each = likelihoods(inputs.problem, z, reports)
    for series, likelihood in each.items():
        if not math.isfinite(likelihood.nll):
            raise document.table("measurements").error(
                series, "is not finite at the model's own values. Check them, and its expression."
            )
    return Likelihood(*map(sum, zip(*each.values(), strict=True))), each
