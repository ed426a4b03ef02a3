"""Tables, figures and the page, and the commands around them."""

import csv
import html
import io
import json

import numpy as np
import pytest

import hpcva
from hpcva.analysis.diagnosis.finding import Finding
from hpcva.analysis.diagnosis.fit import FAULT_CODES
from hpcva.cli.main import dispatch
from hpcva.report import style
from hpcva.report.anneal import sentences
from hpcva.report.recognition import EarlierReport
from hpcva.report.remarks import with_error
from hpcva.report.study import verdict as study_verdict
from hpcva.report.table import FORMATS, TextTable, as_csv, as_latex, as_markdown, as_text
from tests.support import INPUTS, ROOT, SIR, keys, run, write_input

ODD = r"=cmd|<script>$\frac{_%&}$"


@pytest.fixture
def hpcva_says(capsys, tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder. Returns its status and both streams."""
    monkeypatch.chdir(tmp_path)

    def says(*arguments):
        return dispatch(list(map(str, arguments))), *capsys.readouterr()

    return says


def test_users_text_stays_text_in_every_format():
    table = TextTable("", ["name", "value"], [[ODD, -0.1234567891], ["f_sympt", None]])
    assert list(csv.reader(io.StringIO(as_csv(table))))[1:] == [
        [f"'{ODD}", "-0.1234567891"],
        ["f_sympt", ""],
    ]
    assert as_markdown(table).splitlines()[2:] == [
        r"| =cmd\|\<script\>\$\\frac{\_%\&}\$ | -0.123457 |",
        "| f_sympt | - |",
    ]
    expected = r"=cmd\textbar{}\textless{}script\textgreater{}"
    expected += r"\$\textbackslash{}frac\{\_\%\&\}\$ & -0.123457 \\"
    assert as_latex(table).splitlines()[4] == expected


@pytest.mark.parametrize(
    ("value", "sd", "text"),
    [
        (0.57793, 0.0107, "0.578 ± 0.011"),
        (104071, 8924, "104100 ± 8900"),
        (3, 0, "3"),
        (4.9553e-10, 1.4e-11, "4.96e-10 ± 1.4e-11"),
    ],
)
def test_a_value_has_the_digits_that_its_sd_justifies(value, sd, text):
    assert with_error(value, sd) == text


def test_the_page_is_self_contained_with_the_verdict_first_and_names_as_text(tmp_path):
    changes = {"units.I": ODD} | {"measurements": {ODD: {"of": "I", "sigma": 10}}}
    result = hpcva.run(hpcva.build(keys(SIR, changes), name=ODD), tmp_path)
    page = result.report(tmp_path / "report").read_text()
    assert "<script" not in page
    assert html.escape(ODD) in page
    figures = result.figures()
    assert page.count("src=") == page.count('src="data:image/png') == len(figures)
    assert (
        page.index("Identifiable, with")
        < page.index("<table")
        < page.index("<img")
        < page.index("[anneal]")
    )
    assert {path.stem for path in (tmp_path / "report").glob("*.png")} == {
        f"cmd_script_frac_{key}" for key in figures
    }
    assert figures["states"].axes[1].get_ylabel() == ODD


def test_every_finding_has_a_sentence_and_a_place_in_the_manual():
    manual = (ROOT / "docs/results.md").read_text()
    kinds = Finding.__subclasses__()
    assert set(kinds) == {*sentences.sentence.registry, *study_verdict.sentence.registry} - {object}
    codes = {kind.code for kind in kinds if kind.code}.union(FAULT_CODES)
    assert [code for code in codes if f"`{code}`" not in manual] == []


def test_a_table_shows_its_cells_as_they_are_even_if_they_look_like_numbers():
    table = TextTable("Title", ["label", "value"], [["007", 1e-7], ["1e3", None]])
    assert [line.split() for line in as_text(table).splitlines()[3:]] == [
        ["007", "1e-07"],
        ["1e3", "-"],
    ]
    assert as_latex(TextTable("", ["a", "b"], [])).startswith(r"\begin{tabular}{ll}")


@pytest.mark.parametrize("form", FORMATS)
def test_a_table_is_an_earlier_reports_only_by_its_header_and_beside_its_page(tmp_path, form):
    suffix, render = FORMATS[form]
    name = f"table.{suffix}"
    ours = render(TextTable("Static unknowns", ["experiment", "unknown"], [["a", "k"]])).encode()
    theirs = render(TextTable("Static unknowns", ["experiment", "dose"], [["a", 1]])).encode()
    assert not EarlierReport(tmp_path).wrote(name, ours)
    page = "<!DOCTYPE html>\n<title>{}</title><h1>Verdict</h1></html>\n"
    (tmp_path / "report.html").write_text(page.format("My thesis"))
    assert not EarlierReport(tmp_path).wrote(name, ours)
    (tmp_path / "report.html").write_text(page.format("hpcva: a"))
    assert EarlierReport(tmp_path).wrote(name, ours)
    assert not EarlierReport(tmp_path).wrote(name, theirs)


def test_a_hundred_states_spread_over_several_figures():
    pages = dict(style.pages("states", list(range(100))))
    assert [name for page in pages.values() for name in page] == list(range(100))
    assert {key: len(page) for key, page in pages.items()} == {
        f"states_{n}": 20 for n in range(1, 6)
    }


def test_summarize_gives_the_fixed_json_and_one_table_over_several_stores(
    hpcva_says, tmp_path, caplog
):
    for name, seed in [("a", 0), ("b", 1)]:
        write_input(tmp_path / f"{name}.toml", SIR, {"twin.seed": seed, "anneal.beta_max": 24})
    assert hpcva_says("a.toml", "b.toml", "--set", "anneal.paths=3")[0] == 0
    summary = json.loads(hpcva_says("summarize", "results/a.zarr", "results/b.zarr", "--json")[1])
    assert list(summary) == ["a", "b"]
    expected = {"complete": True, "paths": 3, "failed_paths": 0, "beta": 24}
    assert {key: summary["a"][key] for key in expected} == expected
    top = hpcva.open_result("results/b.zarr").dataset.sel(beta=24, static="gamma")
    gamma = summary["b"]["static"]["gamma"]
    assert summary["b"]["best_path"] == top.action.values.argmin()
    assert gamma["estimate"] == top.static_estimate[summary["b"]["best_path"]]
    assert gamma["mean"] == np.mean(top.static_estimate.values)
    assert gamma["variance"] == np.var(top.static_estimate.values)

    table = hpcva_says("summarize", "results/a.zarr", "results/b.zarr", "--table", "csv")[1]
    *_, last_row = csv.DictReader(io.StringIO(table))
    assert float(last_row["estimate"]) == gamma["estimate"]
    assert table.startswith("experiment,unknown,identifiable,estimate,sd,lower,upper,truth\n")
    hpcva_says("summarize", "results/a.zarr", "--table", "csv", "--beta", 5)
    assert "a.zarr: [no-plateau] No plateau" in caplog.text
    early = json.loads(hpcva_says("summarize", "results/a.zarr", "--json", "--beta", 5)[1])["a"]
    assert (early["beta"], early["plateau"]) == (5, {"reached": False, "beta": None})
    assert not list(tmp_path.rglob("*.png"))


def test_init_simulate_and_a_run_on_the_simulated_file_agree(hpcva_says, tmp_path):
    assert hpcva_says("init")[0] == 0
    assert hpcva_says("simulate", "starter.toml", "--out", "cases.csv")[0] == 0
    twin = hpcva.load("starter.toml")
    measured = hpcva.load("starter.toml", {"data.file": "cases.csv"})
    assert measured.data.equals(twin.data)
    assert len(twin.data) == 31
    (tmp_path / "starter.toml").write_text("# my edits")
    assert hpcva_says("init")[0] == 2
    assert (tmp_path / "starter.toml").read_text() == "# my edits"


def test_labels_and_names_that_are_guarded_for_spreadsheets_are_read_back(hpcva_says, tmp_path):
    labels = ["-drug", "+drug", "=1+1", "-1", "'@home", "'plain"]
    arms = {"groups": {"by": "@arm", "labels": labels}, "measurements.ill.column": "+ill"}
    write_input(tmp_path / "arms.toml", SIR, arms)
    assert hpcva_says("simulate", "arms.toml", "--out", "arms.csv")[0] == 0
    cells = csv.reader(io.StringIO((tmp_path / "arms.csv").read_text()))
    assert not any(cell.startswith(tuple("=+-@")) for row in cells for cell in row[:2])
    twin = hpcva.load("arms.toml").data
    for changes in ({}, {"groups.labels": False}):
        assert hpcva.load("arms.toml", {"data.file": "arms.csv"} | changes).data.equals(twin)


def test_a_result_follows_its_store_until_that_is_replaced(tmp_path):
    first = run(tmp_path, {"anneal.paths": 1})
    run(tmp_path, {"anneal.paths": 2})
    assert first.summary()["paths"] == 2
    run(tmp_path, {"anneal.paths": 1, "twin.seed": 1}, overwrite=True)
    for use in (first.summary, first.bands, first.sample, first.profile, lambda: first.dataset):
        with pytest.raises(hpcva.InputError, match="has been replaced"):
            use()


def test_a_forecast_replaces_no_other_file(hpcva_says, tmp_path):
    store = hpcva.run(hpcva.build(keys(SIR, {"anneal.paths": 1}))).path
    (tmp_path / "cases.csv").write_text("t,ill\n")
    assert hpcva_says("forecast", store, "--out", "cases.csv")[0] == 2
    assert (tmp_path / "cases.csv").read_text() == "t,ill\n"


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: hpcva.run("sir.toml"),
        lambda: hpcva.build("sir.toml"),
        lambda: hpcva.build(SIR, data={}),
    ],
)
def test_the_api_explains_an_argument_of_the_wrong_kind(misuse):
    with pytest.raises(hpcva.InputError, match=r"hpcva.load|DataFrame"):
        misuse()


def test_check_prints_size_ranks_memory_and_disk(hpcva_says, tmp_path, monkeypatch):
    monkeypatch.setattr("hpcva.campaigns.memory._resident_bytes", lambda: 150e6)  # a new process's
    status, out, _ = hpcva_says("check", *sorted(INPUTS.glob("exp_*.toml")))
    assert status == 0
    for fact in (
        "2,426 values",
        "up to 20 are useful",
        "MB a rank",
        "disk     about 15 MB",
        "can use 80 ranks",
    ):
        assert fact in out
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required: INPUT.toml"),
        (["sumarize", "x.zarr"], "Did you mean 'summarize'"),
        (["summarize", "nowhere.zarr"], "nowhere.zarr: does not exist"),
        (["summarize", INPUTS], "not an hpcva store"),
        ([INPUTS / "exp_i.toml", INPUTS / "paper/exp_i.toml"], "different --out"),
        ([INPUTS / "exp_i.toml", "--walltime", "soon"], "HH:MM:SS"),
        ([INPUTS / "exp_i.toml", "--set", "paths"], "KEY=VALUE"),
    ],
)
def test_a_wrong_command_exits_with_2(hpcva_says, arguments, message):
    status, out, error = hpcva_says(*arguments)
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert message in error


def test_the_public_api_is_what_was_promised():
    promised = {
        "Experiment",
        "Forecast",
        "MeasurementPlan",
        "Prediction",
        "Result",
        "build",
        "load",
        "open_result",
        "run",
    }
    promised |= {"HpcvaError", "InputError", "Stopped", "import_petab"}
    assert {getattr(hpcva, name).__name__ for name in hpcva.__all__} == promised
