"""What the data determine, as against what only a penalty or a bound holds in place."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from hpcva.analysis.laplace import DETERMINED, Laplace, correlation
from hpcva.analysis.square_root_factor import SquareRootFactor
from hpcva.arrays import Mask

_TOGETHER = 0.9  # the correlation from which two undetermined unknowns count as confounded
_LOOSENING = 10


@dataclass(frozen=True)
class Tradeoff:
    """A direction that the data cannot see."""

    static: dict[str, float]  # how far each static unknown moves when the first moves by 1
    along_with: list[str]  # the time-varying unknowns and initial states that make up for it


def held_by(laplace: Laplace) -> list[str]:
    """What keeps each static unknown in place: "data", "penalties", "bounds" or "fixed"."""
    static = slice(laplace.layout.path_size, None)
    fixed, determined = ~laplace.layout.free[static], laplace.determined[static]
    penalised = np.zeros_like(fixed)
    if not (fixed | determined).all():
        sd = SquareRootFactor(laplace.layout, laplace.jacobian()).static_sd
        penalised = (sd <= DETERMINED * laplace.range[static]) & (
            sd < laplace.data_sd[static] / 1.01
        )
    return np.select(
        [fixed, determined, penalised], ["fixed", "data", "penalties"], "bounds"
    ).tolist()


def tradeoffs(laplace: Laplace) -> list[Tradeoff]:
    """The groups of undetermined static unknowns that can change together, unseen by the data."""
    layout, model, root = laplace.layout, laplace.setup.model, laplace.data_root.static_root
    of_interest = np.isin(model.static, list(laplace.setup.weekday_effects), invert=True)
    loose = np.flatnonzero(of_interest & (layout.free & ~laplace.determined)[layout.path_size :])
    count, labels = connected_components(np.abs(correlation(root[loose])) > _TOGETHER)
    found = []
    for group in (loose[labels == label] for label in range(count)):
        # What everything does, on average, when the group's first member moves by its SD.
        lead = root[group[0]] / np.linalg.norm(root[group[0]])
        still = np.zeros((layout.times, layout.width, 1))
        path, static = (
            moves[..., 0] for moves in laplace.data_root.departures(lead[:, None], still)
        )
        # A partner counts if it crosses a good part of its range while the lead crosses its own.
        crossings = abs(static[group[0]]) / laplace.range[layout.path_size + group[0]]
        states, varying, _ = layout.split(laplace.range * crossings / 10)
        moved = np.abs(path) > np.hstack([states, varying])
        partners = [
            n for i, n in enumerate(model.varying, len(model.states)) if moved[:, i].mean() > 0.25
        ]
        partners += [f"the initial {n}" for i, n in enumerate(model.states) if moved[0, i]]
        ratios = {model.static[i]: float(static[i] / static[group[0]]) for i in group}
        found.append(Tradeoff(ratios, partners))
    return found


def informed_times(laplace: Laplace) -> Mask:
    """(time, varying): where the data say much about a time-varying unknown.

    Without any smoothing, data hardly ever determine a single time's value. So the penalties are
    loosened tenfold instead: the band must stay narrow, and must not just grow in step.
    """
    layout = laplace.layout
    if not laplace.setup.varying:
        return np.zeros((layout.times, 0), dtype=bool)
    loosened = SquareRootFactor(
        layout, laplace.jacobian(1 / _LOOSENING), laplace.bounds_prior / _LOOSENING
    )
    sd = loosened.deviations()[0]
    widths = np.array([unknown.width for unknown in laplace.setup.varying])
    loose, usual = layout.split(sd)[1], layout.split(laplace.unknowns.sd)[1]
    return (loose <= DETERMINED * widths) & (loose <= 0.9 * _LOOSENING * usual)
