"""Flatten a model that SBML's package `comp` composes of others, through libSBML's converter.

That converter opens whatever file a model names, looking first in the working folder, and expands
submodels without limit. So it is given only screened copies, whose size has been counted.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hpcva.errors import InputError
from hpcva.formats.sbml.document import error_at, errors_of, read_document, wording
from hpcva.problem.names import unused_name

MAX_FILES = 50  # of one model
MAX_ELEMENTS = 10_000  # of the flat model, in whose number the converter's time is quadratic
_MAX_LEVELS = 30  # of models within models, on which it recurses
_RATE_OF = "http://www.sbml.org/sbml/symbols/rateOf"


def flattened(document: Any, path: Path) -> Any:
    """Return the document of this file, with all its submodels written out in one model."""
    import libsbml

    if not document.isPackageEnabled("comp"):
        return document
    composition = _Composition(path, document)
    composition.check()
    composition.rename_local_parameters()
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    with TemporaryDirectory() as folder:
        composition.copy_to(Path(folder))
        status = document.convert(options)
    if status != libsbml.LIBSBML_OPERATION_SUCCESS:
        reasons = "".join(f" {wording(error)}" for error in errors_of(document)[:1])
        raise InputError(f"{path}: libSBML cannot flatten it.{reasons} Correct the SBML.")
    return document


class _Composition:
    """A document, and those of the files in its folder from which it takes models."""

    def __init__(self, path: Path, document: Any) -> None:
        self._path = path
        self._documents = {path.name: document}
        self._sizes: dict[tuple[str, str], int] = {}
        self._read_sources(path.name)
        self._text = "".join(document.toSBML() for document in self._documents.values())

    def check(self) -> None:
        """Refuse what the converter would take too long over, or would get wrong."""
        models = self._all_models()
        if any(self._size(name, model.getId(), level=0) > MAX_ELEMENTS for name, model in models):
            raise InputError(
                f"{self._path}: flattened, it has over {MAX_ELEMENTS:,} elements. Make it smaller."
            )
        is_composed = bool(_submodels(models[0][1]))
        for name, model in models:
            if is_composed and model.isSetConversionFactor():
                raise self._error(
                    name,
                    model,
                    "a whole model's conversionFactor is not supported where there are submodels. "
                    "Give it to each species.",
                )
            for submodel in _submodels(model):
                if submodel.isSetTimeConversionFactor() and _RATE_OF in self._text:
                    raise self._error(
                        name,
                        submodel,
                        "a timeConversionFactor beside rateOf is not supported. Give all the "
                        "models one unit of time.",
                    )

    def rename_local_parameters(self) -> None:
        """Move aside the submodels' local parameters that have names of the main model.

        The converter writes such names into kinetic laws, as factors and replacements, where a
        local one would hide them. One that is itself replaced or deleted must keep its name.
        """
        main, *others = (model for _, model in self._all_models())
        quantities = main.getListOfAllElements()
        outer = {part.getId() for part in quantities if part.getElementName() != "localParameter"}
        taken = set(re.findall(r"\w+", self._text))
        referred = set(re.findall(r'metaIdRef="([^"]*)"', self._text))
        laws = (part.getKineticLaw() for model in others for part in model.getListOfReactions())
        for law in laws:
            if law is None or not law.isSetMath():
                continue
            for parameter in law.getListOfLocalParameters():
                if parameter.getId() in outer and parameter.getMetaId() not in referred:
                    name = unused_name(parameter.getId(), taken)
                    taken.add(name)
                    law.getMath().renameSIdRefs(parameter.getId(), name)
                    parameter.setId(name)

    def copy_to(self, folder: Path) -> None:
        """Write each document into a folder, and let all of them name those copies."""
        import libsbml

        copies = {name: folder / f"{index}.xml" for index, name in enumerate(self._documents)}
        for name, document in self._documents.items():
            for definition in _external_definitions(document):
                definition.setSource(str(copies[definition.getSource()]))
                definition.unsetMd5()
            copies[name].write_text(libsbml.writeSBMLToString(document), encoding="utf-8")

    def _read_sources(self, name: str) -> None:
        for definition in _external_definitions(self._documents[name]):
            source = definition.getSource().removeprefix("file:").removeprefix("./")
            definition.setSource(source)
            if source in self._documents:
                continue
            if not self._is_beside(source):
                raise self._error(
                    name,
                    definition,
                    f"its source {source!r:.100} is not a file beside the model. Put it there, "
                    "and give its name alone.",
                )
            if len(self._documents) == MAX_FILES:
                raise self._error(
                    name, definition, f"this makes over {MAX_FILES} files. Join some."
                )
            self._documents[source] = read_document(self._path.with_name(source))
            self._read_sources(source)

    def _is_beside(self, source: str) -> bool:
        """Return whether this is the name of a file in the model's folder, and not of a link."""
        beside = (path for path in self._path.parent.iterdir() if path.name == source)
        return any(path.is_file() and not path.is_symlink() for path in beside)

    def _size(self, name: str, model_id: str, level: int) -> int:
        """Return the number of elements that a model of one of the files has once it is flat."""
        if level > _MAX_LEVELS:
            raise InputError(
                f"{self._path}: its submodels are circular, or nest over {_MAX_LEVELS} deep. "
                "Simplify it."
            )
        if (name, model_id) not in self._sizes:
            self._sizes[name, model_id] = sum(self._sizes_of_parts(name, model_id, level + 1))
        return self._sizes[name, model_id]

    def _sizes_of_parts(self, name: str, model_id: str, level: int) -> Iterator[int]:
        document = self._documents[name]
        for definition in _external_definitions(document):
            if definition.getId() == model_id:
                source = definition.getSource()
                main_id = self._documents[source].getModel().getId()
                yield self._size(source, definition.getModelRef() or main_id, level)
        for model in _models(document):
            if model.getId() == model_id:
                yield model.getListOfAllElements().getSize()
                yield from (
                    self._size(name, part.getModelRef(), level) for part in _submodels(model)
                )

    def _all_models(self) -> list[tuple[str, Any]]:
        """Return each model with the name of its file. The main one is the first."""
        documents = self._documents.items()
        return [(name, model) for name, document in documents for model in _models(document)]

    def _error(self, name: str, element: Any, message: str) -> InputError:
        return error_at(self._path.with_name(name), element, message)


def _external_definitions(document: Any) -> list[Any]:
    plugin = document.getPlugin("comp")
    return list(plugin.getListOfExternalModelDefinitions()) if plugin else []


def _models(document: Any) -> list[Any]:
    plugin = document.getPlugin("comp")
    return [document.getModel(), *(plugin.getListOfModelDefinitions() if plugin else [])]


def _submodels(model: Any) -> list[Any]:
    plugin = model.getPlugin("comp")
    return list(plugin.getListOfSubmodels()) if plugin else []
