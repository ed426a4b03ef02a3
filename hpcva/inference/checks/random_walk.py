"""Whether a series' errors are independent, or add up as those of a running total do.

A fit absorbs the slow part of a random walk, so its residuals look more independent than the errors
are. The two are therefore compared by their restricted likelihoods (Patterson and Thompson, 1971),
which leave out whatever the fit could have absorbed.
"""

import numpy as np

from hpcva.arrays import Floats, Mask, scaled_rows
from hpcva.inference.laplace import Laplace
from hpcva.simulate.probe import Probe

_POWERS = (0, 0.5, 1)  # of its size, with which a value's SD may grow
_ABSORBED = 0.5  # the leverage from which the fit follows a pattern of errors
_FLOOR = 0.01  # of the mean size, so that no value is taken as exact


def absorbed_patterns(laplace: Laplace, series: int) -> Floats:
    """Return the changes (rows, p) in a series that its fit would follow.

    They are the leading eigenvectors of the hat matrix.
    """
    measurement = laplace.problem.measurements[series]
    rows = laplace.problem.observations.of_series(series)
    probe = Probe.reporting(measurement, laplace.layout, rows)
    sigmas = measurement.sigmas(rows)
    hat = laplace.factor.covariance(scaled_rows(probe.jacobian(laplace.z), 1 / sigmas))
    leverages, patterns = np.linalg.eigh(np.nan_to_num(hat))
    return sigmas[:, None] * patterns[:, leverages > _ABSORBED]


def log_odds_of_walk(errors: Floats, fitted: Floats, follows: Mask, absorbed: Floats) -> float:
    """Return the logarithm of the Bayes factor for a random walk, against independent errors.

    `follows` says which rows after the first go on from the row before. Either kind of error has
    any scale, and an SD that is level or grows with what is counted.
    """

    def differences(values: Floats) -> Floats:
        steps = values.copy()
        steps[1:][follows] -= values[:-1][follows]
        return steps

    walk = _log_likelihood(differences(errors), differences(absorbed), differences(fitted))
    return walk - _log_likelihood(errors, absorbed, fitted)


def _log_likelihood(errors: Floats, absorbed: Floats, sizes: Floats) -> float:
    """Return the log restricted likelihood of independent errors, averaged over the forms of V.

    For the covariance V, the p absorbed patterns X and the whitened residuals r, that is

        −½ ((n − p) log rᵀr + log |V| + log |Xᵀ V⁻¹ X|)
    """
    sizes = np.abs(sizes) + _FLOOR * np.abs(sizes).mean() + 1e-300
    logs = []
    for power in _POWERS:
        sds = sizes**power
        basis, triangle = np.linalg.qr(absorbed / sds[:, None])
        whitened = errors / sds
        residuals = whitened - basis @ (basis.T @ whitened)
        misfit = (len(errors) - basis.shape[1]) * np.log(np.linalg.norm(residuals) + 1e-300)
        logs.append(-misfit - np.log(sds).sum() - np.log(np.abs(np.diag(triangle))).sum())
    return float(np.logaddexp.reduce(logs) - np.log(len(logs)))
