"""What a sampler must know of the priors of time-varying unknowns, beyond their penalties."""

from collections.abc import Sequence

import numpy as np

from hpcva.arrays import Floats, Indices
from hpcva.posterior.bounds import matching_peak
from hpcva.posterior.shooting import Shooting
from hpcva.posterior.term import TermKind
from hpcva.simulate.layout import Layout


def of_valued_paths(layout: Layout) -> Indices:
    """Return the places of the paths that are searched on a log scale, but have a prior of a value.

    Between its bounds such a path is uniform in that value, as it would be on any other scale.
    """
    names = [
        unknown.name
        for unknown in layout.problem.varying
        if unknown.log and unknown.prior and not unknown.prior.logarithmic
    ]
    return layout.positions(names, layout.nodes.shown).ravel()


class StackedPenalties:
    """What `Posterior.log_density` lacks where several penalties act on one path.

    Together those penalties are a Gaussian prior of precision P(θ), whose normaliser is √det P. The
    bounds hold whatever they leave free, as in `Marginal`. They are linearised at z.
    """

    def __init__(self, posterior: Shooting, z: Floats) -> None:
        layout = posterior.layout
        problem = layout.problem
        names = [
            unknown.name
            for unknown in problem.varying
            if unknown.estimated
            and sum(map(bool, (unknown.prior, unknown.slope, unknown.curvature))) > 1
        ]
        self._variances = np.array(posterior.variances)
        self._rows = None
        if not names:
            return
        places = np.unique(layout.positions(names, layout.nodes.shown))
        at = posterior.at_states(z)
        penalties = [term for term in at.terms if term.kind is TermKind.PENALTY]
        terms = [term for term in penalties if np.isin(term.columns, places).all()]
        places = places[layout.free[places]]
        bounds = matching_peak(layout, z)[places] / layout.range[places]
        self._rows = np.vstack([at.rows(terms)[:, places].toarray(), np.diag(bounds)[bounds > 0]])

        labels = [parameter.label for parameter in problem.variance_parameters]
        divisors = [term.variance for term in terms for _ in range(term.blocks.count)]
        divisors += [""] * np.count_nonzero(bounds)
        self._divided = np.equal.outer(divisors, labels).astype(float)  # (rows, θ)

    def correction(self, variances: Sequence[float]) -> float:
        """Return log √det P(θ), less the normalisers that the penalties would have on their own."""
        if self._rows is None:
            return 0.0
        logs = self._divided @ np.log(variances / self._variances)
        root = np.asarray(np.linalg.qr(self._rows * np.exp(-logs)[:, None], "r"))
        return float(np.log(np.abs(root.diagonal())).sum() + logs.sum())
