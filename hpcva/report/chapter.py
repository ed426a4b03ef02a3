"""A chapter: all that the report says about one store, whatever its kind."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from matplotlib.figure import Figure

from hpcva.analysis.backtest import summarize_backtest
from hpcva.analysis.cut_short import best_so_far, summarize_cut_short
from hpcva.analysis.estimate import Estimate
from hpcva.analysis.estimated_paths import EstimatedPaths
from hpcva.analysis.profile import read_profiles
from hpcva.analysis.random.estimate import RandomEstimate
from hpcva.analysis.random.summary import summarize_random, summarize_random_progress
from hpcva.analysis.serialise import Serialisable
from hpcva.analysis.study import summarize_study
from hpcva.analysis.summary import summarize_anneal, summarize_progress
from hpcva.errors import InputError
from hpcva.report import style
from hpcva.report.anneal.figures import anneal_figures
from hpcva.report.anneal.tables import anneal_tables, estimates_table
from hpcva.report.anneal.verdict import anneal_verdict, cut_short_verdict
from hpcva.report.anneal.warnings import anneal_warnings
from hpcva.report.backtest.figures import backtest_figures
from hpcva.report.backtest.tables import backtest_tables
from hpcva.report.backtest.verdict import backtest_verdict
from hpcva.report.random.figures import random_figures
from hpcva.report.random.tables import random_tables
from hpcva.report.random.verdict import random_verdict
from hpcva.report.random.warnings import random_warnings
from hpcva.report.remarks import Remark, coded
from hpcva.report.study.figures import study_figures
from hpcva.report.study.tables import study_tables
from hpcva.report.study.verdict import study_verdict
from hpcva.report.table import TextTable
from hpcva.store.paths import Paths
from hpcva.store.problems import stored_indexing
from hpcva.store.random import StoredFit
from hpcva.store.reader import BESIDE, Store


@dataclass(frozen=True, kw_only=True)
class Chapter:
    """The summary, verdict, tables and figures of one store. The figures are drawn on request."""

    name: str
    store: Store
    facts: Serialisable  # the typed summary, from which all the rest is made
    remarks: list[Remark]
    tables: list[TextTable]
    draw: Callable[[], dict[str, Figure]] = dict
    estimate: EstimatedPaths | None = None  # one fit's, once it has a result

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The summary as users are given it: a plain dictionary, with the warnings added."""
        return self.facts.as_dict() | {"warnings": coded(self.remarks)}

    def figures(self) -> dict[str, Figure]:
        with style.styled():
            return self.draw()


def chapter_of(name: str, store: Store, beta: int | None = None) -> Chapter:
    """Analyse a store of any kind. An anneal is reported at `beta`, or else at its highest rung."""
    if store.kind in BESIDE:
        raise InputError(
            f"{store.path}: {BESIDE[store.kind]} are reported with their anneal. Name its store."
        )
    if store.kind == "study":
        return _study_chapter(name, store)
    if store.kind == "backtest":
        return _backtest_chapter(name, store)
    if store.kind == "random":
        return _random_chapter(name, store, beta)
    return _anneal_chapter(name, store, beta)


def _anneal_chapter(name: str, store: Store, beta: int | None) -> Chapter:
    paths = Paths(store)
    if beta is None and (best := best_so_far(paths)):
        so_far = summarize_cut_short(paths, best)
        tables = [estimates_table({name: so_far})] if so_far.static else []
        remarks = cut_short_verdict(so_far)
        return Chapter(name=name, store=store, facts=so_far, remarks=remarks, tables=tables)
    if paths.best(beta) is None:
        progress = summarize_progress(paths)
        warnings = anneal_warnings(progress)
        return Chapter(name=name, store=store, facts=progress, remarks=warnings, tables=[])
    estimate = Estimate(paths, beta)
    summary = summarize_anneal(estimate, read_profiles(estimate))
    return Chapter(
        name=name,
        store=store,
        facts=summary,
        remarks=anneal_verdict(summary),
        tables=anneal_tables(name, summary),
        draw=partial(anneal_figures, name, estimate, summary),
        estimate=estimate,
    )


def _random_chapter(name: str, store: Store, beta: int | None) -> Chapter:
    stored = StoredFit(store)
    stored.refuse_rung(beta)
    if stored.fit is None:
        progress = summarize_random_progress(stored)
        warnings = random_warnings(progress)
        return Chapter(name=name, store=store, facts=progress, remarks=warnings, tables=[])
    estimate = RandomEstimate(stored)
    summary = summarize_random(estimate)
    return Chapter(
        name=name,
        store=store,
        facts=summary,
        remarks=random_verdict(summary),
        tables=random_tables(name, summary),
        draw=partial(random_figures, name, estimate, summary),
        estimate=estimate,
    )


def _study_chapter(name: str, store: Store) -> Chapter:
    summary = summarize_study(store)
    return Chapter(
        name=name,
        store=store,
        facts=summary,
        remarks=study_verdict(summary),
        tables=study_tables(summary),
        draw=partial(study_figures, name, summary),
    )


def _backtest_chapter(name: str, store: Store) -> Chapter:
    summary = summarize_backtest(store)
    return Chapter(
        name=name,
        store=store,
        facts=summary,
        remarks=backtest_verdict(summary, stored_indexing(store)),
        tables=backtest_tables(summary),
        draw=partial(backtest_figures, name, store, summary),
    )
