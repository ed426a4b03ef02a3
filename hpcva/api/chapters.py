"""The opening of several stores at once, for one report."""

from collections.abc import Sequence
from pathlib import Path

from hpcva.api.minaone import minaone_outputs
from hpcva.errors import InputError
from hpcva.files import Output
from hpcva.report.chapter import Chapter, chapter_of
from hpcva.report.report import file_stems
from hpcva.store.paths import Paths
from hpcva.store.reader import BESIDE, Store, open_store


def open_chapters(paths: Sequence[Path], beta: int | None, for_minaone: bool) -> list[Chapter]:
    """Return a chapter for each store. Stores that share a name go by their paths."""
    stores = [open_store(path) for path in dict.fromkeys(paths)]
    # A pattern such as *.zarr also finds profiles and draws, which are reported with their anneals.
    stores = [store for store in stores if store.kind not in BESIDE] or stores
    if for_minaone:
        _check_exportable(stores)
    names = [store.name for store in stores]
    chapters = []
    for store in stores:
        name = store.name if names.count(store.name) == 1 else str(store.path)
        chapters.append(chapter_of(name, store, beta))
    return chapters


def _check_exportable(stores: Sequence[Store]) -> None:
    """Refuse stores that minAone's result files cannot hold."""
    if all(store.kind != "anneal" for store in stores):
        kind = "random model's fit" if stores[0].kind == "random" else stores[0].kind
        raise InputError(
            f"{stores[0].path}: minAone's files hold an anneal, not a {kind}. "
            "Name an anneal's store, or leave out --minaone."
        )
    for store in stores:
        if "group" in store:
            raise InputError(
                f"{store.path}: minAone's files cannot hold groups. Leave out --minaone."
            )


def as_minaone(chapters: Sequence[Chapter], folder: Path, output_format: int) -> list[Output]:
    """Return the anneals among some chapters as minAone's result files."""
    anneals = {
        stem: Paths(chapter.store)
        for stem, chapter in zip(file_stems(chapters), chapters, strict=True)
        if chapter.store.kind == "anneal"
    }
    return minaone_outputs(anneals, folder, output_format)
