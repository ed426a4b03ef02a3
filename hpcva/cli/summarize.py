"""Say what stores show, and write their tables, their figures and one self-contained page.

A running or stopped job's store can be read too.
"""

import argparse
import logging
from pathlib import Path

from hpcva.report.chapter import chapter_of
from hpcva.report.report import as_json, as_words, main_tables, write_report
from hpcva.report.table import FORMATS
from hpcva.store.reader import Store

log = logging.getLogger(__name__)


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("stores", nargs="+", type=Path, metavar="STORE")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="where the report goes (<store>_report, or for several stores report, beside the "
        "first; with --json or --table, nowhere)",
    )
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument("--json", action="store_true", help="print the summary as JSON")
    instead.add_argument("--table", choices=list(FORMATS), help="print the main table alone")
    parser.add_argument("--beta", type=int, help="report this rung, not the highest")


def main(options: argparse.Namespace) -> None:
    stores = [Store(path) for path in dict.fromkeys(options.stores)]
    stores = [
        store for store in stores if store.kind != "profile"
    ] or stores  # as *.zarr finds them
    names = [store.name for store in stores]
    chapters = [
        chapter_of(
            store.name if names.count(store.name) == 1 else str(store.path), store, options.beta
        )
        for store in stores
    ]
    folder = options.out
    if options.json:
        print(as_json(chapters), end="")
    elif options.table:
        print("\n".join(map(FORMATS[options.table][1], main_tables(chapters))), end="")
    else:
        print(as_words(chapters), end="", flush=True)
        first = stores[0].path.resolve() if not stores[0].path.stem else stores[0].path
        folder = folder or first.with_name(f"{first.stem}_report" if len(stores) == 1 else "report")
    for chapter in chapters:
        if not chapter.summary["complete"]:
            log.warning("%s: the store is partial.", chapter.store.path)
    if folder:
        log.info("Wrote %s, with its tables and figures beside it.", write_report(chapters, folder))
