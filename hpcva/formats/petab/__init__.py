"""PEtab problems and SBML models, as inputs. They need the extra `petab`."""

from importlib.util import find_spec
from pathlib import Path

from hpcva.errors import HpcvaError


def require_extra(path: Path) -> None:
    if not all(map(find_spec, ("libsbml", "petab"))):
        raise HpcvaError(
            f"{path}: PEtab and SBML need the extra `petab`. Install hpcva again with it, as in "
            'pip install ".[petab]", or pip install petab python-libsbml.'
        )
