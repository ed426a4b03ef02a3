"""Say what stores show, and write their tables, their figures and one self-contained page.

A running or stopped job's store can be read too.
"""

import argparse
import logging
from pathlib import Path

from hpcva.cli.streams import print_file
from hpcva.errors import InputError
from hpcva.report.chapter import chapter_of
from hpcva.report.minaone import OUTPUT_FORMATS, write_minaone
from hpcva.report.report import as_json, as_plain_text, file_stems, main_tables, write_report
from hpcva.report.table import FORMATS
from hpcva.store.paths import Paths
from hpcva.store.reader import open_store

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
    parser.add_argument(
        "--minaone",
        action="store_true",
        help="also write minAone's result files into the report's folder, even with --json or "
        "--table",
    )
    parser.add_argument(
        "--minaone-format",
        type=int,
        choices=OUTPUT_FORMATS,
        help="the same, in one of minAone's output formats: 2 adds the controls, and -1, -2 and 1 "
        "keep the last β alone",
    )


def main(options: argparse.Namespace) -> None:
    stores = [open_store(path) for path in dict.fromkeys(options.stores)]
    # A pattern such as *.zarr also finds profiles, which are reported with their anneals.
    stores = [store for store in stores if store.kind != "profile"] or stores
    minaone = options.minaone or options.minaone_format is not None
    if minaone and all(store.kind != "anneal" for store in stores):
        raise InputError(
            f"{stores[0].path}: minAone's files hold an anneal, not a {stores[0].kind}. "
            "Name an anneal's store, or leave out --minaone."
        )
    names = [store.name for store in stores]
    chapters = [
        chapter_of(
            store.name if names.count(store.name) == 1 else str(store.path), store, options.beta
        )
        for store in stores
    ]
    first = stores[0].path.resolve() if not stores[0].path.stem else stores[0].path
    folder = options.out or first.with_name(
        f"{first.stem}_report" if len(stores) == 1 else "report"
    )
    if options.json:
        print(as_json(chapters), end="")
    elif options.table:
        print_file("\n".join(map(FORMATS[options.table][1], main_tables(chapters))))
    else:
        print(as_plain_text(chapters), end="", flush=True)
    for chapter in chapters:
        if not chapter.summary["complete"]:
            log.warning("%s: the store is partial.", chapter.store.path)
    if options.out or not (options.json or options.table):
        log.info("Wrote %s, with its tables and figures beside it.", write_report(chapters, folder))
    if minaone:
        stems = zip(file_stems(chapters), stores, strict=True)
        anneals = {stem: Paths(store) for stem, store in stems if store.kind == "anneal"}
        count = write_minaone(anneals, folder, options.minaone_format or 0)
        log.info("Wrote %d of minAone's result files into %s.", count, folder)
