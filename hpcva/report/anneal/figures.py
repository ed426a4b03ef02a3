"""The set of an anneal's figures."""

from matplotlib.figure import Figure

from hpcva.analysis.estimate import Estimate
from hpcva.analysis.summary import AnnealSummary
from hpcva.report.anneal.delay_figures import delay_figures
from hpcva.report.anneal.pairs import pairs_figures
from hpcva.report.anneal.path_figures import fit_figures, path_figures
from hpcva.report.anneal.search_figures import action_figure, static_figures
from hpcva.report.anneal.unknown_figures import group_figures, profile_figures
from hpcva.report.label_figures import label_figures


def anneal_figures(name: str, estimate: Estimate, summary: AnnealSummary) -> dict[str, Figure]:
    """Draw all the figures of an anneal. They are keyed by name, in the order of the page."""
    return {
        **fit_figures(name, estimate, summary.model_test),
        **delay_figures(name, estimate, summary),
        **path_figures(name, estimate, f"at β = {estimate.beta}"),
        **label_figures(name, estimate.problem, summary),
        **static_figures(name, estimate, summary),
        **group_figures(name, estimate.problem, summary),
        **profile_figures(name, summary),
        **pairs_figures(name, {} if estimate.sample is None else estimate.sample.values, summary),
        "action": action_figure(name, estimate, summary),
    }
