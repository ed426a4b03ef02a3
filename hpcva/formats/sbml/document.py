"""Let libSBML read a file, which may come from a stranger."""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NoReturn
from xml.parsers import expat

from hpcva.errors import HpcvaError, InputError
from hpcva.files import read_bytes

MAX_BYTES = 2_000_000  # as for an input
_MAX_DEPTH = 200  # of elements, on which libSBML recurses
_MAX_OPERANDS = 500  # of one operator, on which it recurses too
_SHOWN_MESSAGE = 300  # characters of libSBML's own, which may run to a page
_MATHML = "http://www.w3.org/1998/Math/MathML "
_PACKAGES = ("comp", "layout", "render", "groups", "l3v2extendedmath")


def require_extra(path: Path) -> None:
    if not (find_spec("libsbml") and find_spec("petab")):
        raise HpcvaError(
            f"{path}: PEtab and SBML need the extra `petab`. Install hpcva again with it, as in "
            'pip install ".[petab]", or pip install petab python-libsbml.'
        )


def read_document(path: Path) -> Any:
    """Return libSBML's document of a file that holds a model and has no errors."""
    require_extra(path)
    import libsbml

    _Screen(path).check(read_bytes(path, MAX_BYTES, "Remove its notes and annotations."))
    # libSBML takes a path as UTF-8, whatever the locale.
    document = libsbml.readSBMLFromFile(os.fsencode(path).decode(errors="replace"))
    # SBML asks for a declaration of UTF-8, but any encoding that libSBML can read will do.
    about_encoding = (libsbml.NotUTF8, libsbml.MissingXMLEncoding, libsbml.BadXMLDecl)
    for error in errors_of(document):
        if error.getErrorId() not in about_encoding:
            raise InputError(f"{path}, line {error.getLine()}: {wording(error)} Correct the SBML.")
        if document.getModel() is None:
            raise InputError(f"{path}: libSBML cannot read its encoding. Save it as UTF-8.")
    if document.getModel() is None:
        raise InputError(f"{path}: it holds no model. Name an SBML file.")
    return document


def errors_of(document: Any) -> list[Any]:
    """Return what libSBML has found wrong with a document, without its mere warnings."""
    findings = map(document.getError, range(document.getNumErrors()))
    return [finding for finding in findings if finding.isError() or finding.isFatal()]


def wording(error: Any) -> str:
    """Return the start of an error's message, on one line."""
    return " ".join(error.getMessage().split())[:_SHOWN_MESSAGE]


def error_at(path: Path, element: Any, message: str) -> InputError:
    """Return an error that names the file, the line and the element."""
    name = f"{element.getElementName()} {element.getId()}".strip()
    return InputError(f"{path}, line {element.getLine()}, {name}: {message}")


class _Screen:
    """A first pass over the XML, which keeps from libSBML what would harm it.

    With no DOCTYPE a file has no entities, so reading it opens no other file.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._operands = [0]  # of each element that is open
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartElementHandler = self._open
        self._parser.EndElementHandler = lambda _: self._operands.pop()
        self._parser.StartDoctypeDeclHandler = lambda *_: self._refuse(
            "SBML has no DOCTYPE. Remove it."
        )

    def check(self, data: bytes) -> None:
        try:
            self._parser.Parse(data, True)
        except InputError:
            raise
        except (expat.ExpatError, LookupError, ValueError) as error:
            raise InputError(f"{self._path}: not valid XML: {error}. Name an SBML file.") from None

    def _open(self, name: str, _attributes: object) -> None:
        if name.startswith(_MATHML):
            self._operands[-1] += 1
        if len(self._operands) >= _MAX_DEPTH or self._operands[-1] > _MAX_OPERANDS:
            self._refuse(f"it nests over {_MAX_DEPTH} deep or {_MAX_OPERANDS} wide. Simplify it.")
        self._operands.append(0)
        match name.partition("/sbml/level3/")[2].split("/"):
            case [_, package, _, *_] if package not in _PACKAGES:
                self._refuse(
                    f"the SBML package {package} is not supported. Export the model without it."
                )

    def _refuse(self, message: str) -> NoReturn:
        raise InputError(f"{self._path}, line {self._parser.CurrentLineNumber}: {message}")
