"""The warnings on a fit, which every command that builds on it repeats."""

from pathlib import Path

from hpcva.analysis.estimate import Estimate
from hpcva.analysis.random.estimate import RandomEstimate
from hpcva.analysis.random.summary import summarize_random
from hpcva.analysis.summary import summarize_anneal
from hpcva.report.anneal.warnings import anneal_warnings, log_warnings
from hpcva.report.random.warnings import random_warnings
from hpcva.report.remarks import coded
from hpcva.store.paths import Paths
from hpcva.store.random import StoredFit

_WARNING_VALUES = 1e6  # in a random fit's paths: warnings need only their middle, and not the tails


def warned_fit(
    stored: Paths | StoredFit, label: Path | None = None
) -> tuple[Estimate | StoredFit, list[dict[str, str]]]:
    """Log the warnings on a fit, under its store's path or a `label`. Return the fit with them."""
    fit = Estimate(stored) if isinstance(stored, Paths) else stored
    if isinstance(fit, Estimate):
        warnings = anneal_warnings(summarize_anneal(fit, profiles={}))
    else:
        warnings = random_warnings(summarize_random(RandomEstimate(fit, _WARNING_VALUES)))
    log_warnings(label or stored.store.path, warnings)
    return fit, coded(warnings)
