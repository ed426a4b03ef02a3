"""Say what stores show, and write their tables, their figures and one self-contained page.

A running or stopped job's store can be read too.
"""

import argparse
import logging
from pathlib import Path

from hpcva.api.chapters import as_minaone, open_chapters
from hpcva.api.minaone import OUTPUT_FORMATS
from hpcva.cli.streams import print_file
from hpcva.errors import InputError
from hpcva.files import Output, write_outputs
from hpcva.report.anneal.warnings import log_warnings
from hpcva.report.chapter import Chapter
from hpcva.report.report import PAGE, as_json, as_plain_text, main_tables, report_outputs
from hpcva.report.table import FORMATS

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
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
        "--petab",
        type=Path,
        metavar="PROBLEM.yaml",
        help="also write the fit of that imported problem as PEtab tables, beside the report",
    )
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
    """Print the summary, and then write the files that were asked for."""
    options.minaone = options.minaone or options.minaone_format is not None
    chapters = open_chapters(options.stores, options.beta, options.minaone)
    if options.petab and any(chapter.store.kind == "random" for chapter in chapters):
        raise InputError(f"--petab {options.petab}: PEtab has no random models. Leave it out.")
    if options.petab and [chapter.store.kind for chapter in chapters] != ["anneal"]:
        raise InputError(f"--petab {options.petab}: name the store of its anneal alone.")
    _print_summary(chapters, options)
    _write_files(chapters, options)


def _is_for_a_program(options: argparse.Namespace) -> bool:
    return bool(options.json or options.table)


def _print_summary(chapters: list[Chapter], options: argparse.Namespace) -> None:
    if options.json:
        print(as_json(chapters), end="")
    elif options.table:
        print_file("\n".join(main_tables(chapters, options.table)))
    else:
        print(as_plain_text(chapters), end="", flush=True)
    for chapter in chapters:
        if _is_for_a_program(options):
            log_warnings(chapter.store.path, chapter.remarks)
        elif not chapter.summary["complete"]:
            log.warning("%s: the store is partial.", chapter.store.path)


def _write_files(chapters: list[Chapter], options: argparse.Namespace) -> None:
    """Write the report and any exports together, so that one refusal leaves all unwritten."""
    folder = options.out or _default_folder(chapters)
    outputs: list[Output] = []
    descriptions: list[str] = []
    if options.out or not _is_for_a_program(options):
        outputs += report_outputs(chapters, folder)
        descriptions.append(f"{folder / PAGE}, with its tables and figures beside it")
    if options.petab:
        from hpcva.api.petab import petab_outputs

        tables = petab_outputs(chapters[0].store.path, options.petab, folder, options.beta)
        outputs += tables
        descriptions.append(" and ".join(str(table.path) for table in tables))
    if options.minaone:
        results = as_minaone(chapters, folder, options.minaone_format or 0)
        outputs += results
        descriptions.append(f"{len(results)} of minAone's result files into {folder}")
    write_outputs(outputs)
    for description in descriptions:
        log.info("Wrote %s.", description)


def _default_folder(chapters: list[Chapter]) -> Path:
    store = chapters[0].store.path
    if not store.stem:  # It was given as ".".
        store = store.resolve()
    return store.with_name(f"{store.stem}_report" if len(chapters) == 1 else "report")
