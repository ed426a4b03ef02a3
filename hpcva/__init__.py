"""Variational annealing: the states and parameters of an ODE model from a few measured series.

The names in `__all__` are the public API. Everything in a submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpcva.errors import HpcvaError, InputError, Stopped
from hpcva.version import __version__ as __version__

if TYPE_CHECKING:
    from hpcva.api.experiment import Experiment, build, load, run
    from hpcva.api.forecast import Forecast
    from hpcva.api.petab import import_petab
    from hpcva.api.questions import MeasurementPlan, Prediction
    from hpcva.api.result import Result, open_result

__all__ = [
    "Experiment",
    "Forecast",
    "HpcvaError",
    "InputError",
    "MeasurementPlan",
    "Prediction",
    "Result",
    "Stopped",
    "build",
    "import_petab",
    "load",
    "open_result",
    "run",
]
_API_MODULES = {
    "Experiment": "experiment",
    "Forecast": "forecast",
    "MeasurementPlan": "questions",
    "Prediction": "questions",
    "Result": "result",
    "build": "experiment",
    "import_petab": "petab",
    "load": "experiment",
    "open_result": "result",
    "run": "experiment",
}


def __getattr__(name: str) -> Any:
    """Import a name on first use, since the command must limit BLAS threads before NumPy loads."""
    if name not in _API_MODULES:
        raise AttributeError(f"module 'hpcva' has no attribute {name!r}")
    return getattr(import_module(f"hpcva.api.{_API_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
