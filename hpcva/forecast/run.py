"""What a forecast comes to, whether its model is exact or random."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcva.forecast.ensemble import Ensemble, ForecastRequest
from hpcva.forecast.future_reports import FutureReports
from hpcva.forecast.futures import Futures
from hpcva.problem.answer import Course
from hpcva.problem.problem import Problem


@dataclass(frozen=True)
class ForecastRun(ABC):
    """A forecast's futures, and the fit from which they go on, which has seen no false report.

    Attributes:
        futures: The draws of every quantity.
        false_reports: A note on each report that was set aside.
    """

    futures: Futures
    false_reports: Sequence[str]

    @abstractmethod
    def fitted_path(self, name: str, group: int) -> Course:
        """Return the estimate of a modelled quantity, at least at the fit's later times."""

    @abstractmethod
    def fitted_levels(self, series: int, group: int) -> Course:
        """Return the model's values for a series' reports, at least for the later ones."""


def simulate_futures(
    problem: Problem,
    ensembles: Iterable[Ensemble],
    request: ForecastRequest,
    random: np.random.Generator,
) -> Futures:
    """Read each group's quantities from its ensemble, and draw what its series would report."""
    model = problem.model
    names = [*model.dynamic, *model.definitions]
    names = [name for name in names if name not in problem.added_states]
    modelled = {}
    reported = {}
    sources = {}
    for ensemble in ensembles:
        group = problem.groups[ensemble.index]
        for name in names:
            label = group.labelled(name)
            modelled[label] = ensemble.quantity(model.quantity(name))
            sources[label] = (name, ensemble.index)
        for series, measurement in enumerate(problem.measurements):
            if not measurement.steady:
                label = group.labelled(measurement.name)
                reported[label] = FutureReports(ensemble, series, random).draw()
                sources[label] = (measurement.name, ensemble.index)
    return Futures(
        timeline=problem.timeline,
        horizon=request.horizon,
        modelled=modelled,
        reported=reported,
        sources=sources,
    )
