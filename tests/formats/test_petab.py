"""PEtab's own test suite and published problems, and small problems with closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

import hpcva
from hpcva.api.evaluate import evaluate
from hpcva.api.experiment import input_document
from hpcva.cli.main import dispatch
from hpcva.formats.petab.tables import read_tables
from tests.examples.petab_files import DECAY, T, problem, sbml, simulated
from tests.support import assert_same, codes_of

CASES = [f"v1/{n:04}" for n in range(1, 21)] + [f"v2/{n:04}" for n in range(1, 33) if n != 19]
REFUSED = {"v2/0023": "beside a pre-equilibration"}
# From AMICI, but for Bertozzi's, which is the collection's own.
OBJECTIVES = {
    **{"Boehm": 138.222, "Rahman": 21.153, "Bruno": -46.688, "Crauste": 190.965},
    **{"Sneyd": -319.792, "Elowitz": -63.203, "Brannmark": 141.889, "Fujita": -53.084},
    **{"Zheng": -278.334, "Bachmann": -419.129, "Bertozzi": 158.864, "Giordano": 287.628},
    **{"Zhao": 777.344, "Okuonghae": 470_490.35, "Oliveira": 9_623_407.1},
}
RELAXING = {"species": {"x": 0}, "parameters": {"u": 1}, "rules": {"x'": "u - x"}}
K = {"parameterId": ["k"], "estimate": 1, "lowerBound": 0.01, "upperBound": 10, "nominalValue": 0.5}


def evaluated(source, folder, changes=None):
    written = hpcva.import_petab(source, folder / "in.toml", overwrite=True)
    return evaluate("in", input_document(written, changes))


def published(public_data, name):
    return min(public_data.glob(f"petab/problems/{name}_*/*.yaml"))


@pytest.mark.parametrize("case", CASES)
def test_the_suite(public_data, tmp_path, case):
    folder = public_data / f"petab/suite_{case}"
    source = folder / f"_{folder.name}.yaml"
    if case in REFUSED:
        with pytest.raises(hpcva.InputError, match=f"{REFUSED[case]} .*is not supported"):
            hpcva.import_petab(source, tmp_path / "in.toml")
        return
    solution = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text())
    computed = evaluated(source, tmp_path)
    assert -computed.overall.nll == pytest.approx(solution["llh"], abs=solution["tol_llh"])
    assert computed.overall.chi_square == pytest.approx(solution["chi2"], abs=solution["tol_chi2"])
    if "unnorm_log_posterior" in solution:
        assert -computed.objective == pytest.approx(solution["unnorm_log_posterior"], abs=1e-5)
    known = pd.read_csv(folder / "_simulations.tsv", sep="\t").simulation
    np.testing.assert_allclose(simulated(source, tmp_path), known, atol=solution["tol_simulations"])


@pytest.mark.parametrize("name", OBJECTIVES)
def test_a_published_problem_has_its_reference_objective(public_data, tmp_path, name):
    computed = evaluated(published(public_data, name), tmp_path).objective
    assert computed == pytest.approx(OBJECTIVES[name], rel=1e-5, abs=0.01)


def test_a_series_need_have_no_value_where_it_is_not_reported(tmp_path):
    """(3 − x) / (9 − x²) is 1 / (3 + x), but for the start, where x is 3."""
    source = problem(tmp_path, sbml(**DECAY), "(3 - x) / (9 - x * x)", times=(1, 2), parameter=K)
    expected = 1 / (3 + 3 * np.exp(-0.5 * np.array([1, 2])))
    np.testing.assert_allclose(simulated(source, tmp_path), expected, rtol=1e-8)


def test_a_larger_problem_has_its_reference_objective(public_data, tmp_path):
    source = min(public_data.glob("petab/larger/Laske_*/*.yaml"))
    assert evaluated(source, tmp_path).objective == pytest.approx(315.906, abs=0.01)


def test_a_condition_overrides_an_initial_assignment(public_data, tmp_path):
    """Liu's nominal values are a fit, in which a chi-square is its count. AMICI 1.0 gives 918.737,
    by leaving the controls with the model's dose of virus."""
    source = published(public_data, "Liu")
    assert evaluated(source, tmp_path).overall.chi_square == pytest.approx(100, abs=0.01)
    dosed = evaluated(source, tmp_path, {"group.ctrl.parameters.u_2": 1e9})
    assert dosed.objective == pytest.approx(918.737, abs=0.01)


@pytest.mark.usefixtures("rough_figures")
def test_boehm_is_imported_fitted_and_written_back(public_data, tmp_path, capsys):
    source = published(public_data, "Boehm")
    written = tmp_path / "boehm.toml"
    assert dispatch(["import-petab", str(source), "--out", str(written)]) == 0
    result = hpcva.run(hpcva.load(written, {"anneal.paths": 5}), tmp_path)
    assert dispatch(["summarize", str(result.path), "--json", "--petab", str(source)]) == 0
    assert json.loads(capsys.readouterr().out)["boehm"]["nll"] == pytest.approx(138.222, abs=0.01)

    folder = tmp_path / "boehm_report"
    fitted = pd.read_csv(folder / "boehm_parameters.tsv", sep="\t", index_col="parameterId")
    table = pd.read_csv(folder / "boehm_simulations.tsv", sep="\t")
    data = pd.read_csv(next(source.parent.glob("measurement*")), sep="\t").measurement
    sigmas = fitted.nominalValue[table.noiseParameters]
    assert -stats.norm.logpdf(data, table.simulation, sigmas).sum() == pytest.approx(
        138.222, abs=0.01
    )
    assert (
        dispatch(["summarize", str(result.path), "--petab", str(published(public_data, "Bruno"))])
        == 2
    )


def test_nominal_values_are_never_a_start(tmp_path):
    def fitted(nominal):
        source = problem(
            tmp_path,
            sbml(**DECAY | {"parameters": {"k": nominal}}),
            measurement={"measurement": 3 * np.exp(-0.8 * T)},
            parameter=K | {"nominalValue": nominal, "parameterScale": "log10"},
            observable={"noiseFormula": 0.01},
        )
        written = hpcva.import_petab(source, tmp_path / "in.toml", overwrite=True)
        return hpcva.run(hpcva.load(written, {"anneal.paths": 4}), tmp_path / str(nominal))

    first = fitted(0.8)
    second = fitted(7)
    assert_same(first, second)
    assert first.summary()["static"]["k"]["estimate"] == pytest.approx(0.8, abs=1e-5)
    assert codes_of(first) == []


def test_each_experiment_has_its_own_rest_or_none(tmp_path):
    measurement = {
        "simulationConditionId": "high",
        "preequilibrationConditionId": np.repeat(["", "low", "usual"], 4),
        "time": np.tile(T, 3),
    }
    condition = {"conditionId": ["high", "low", "usual"], "u": [5, 0.5, np.nan]}
    source = problem(tmp_path, sbml(**RELAXING), measurement=measurement, condition=condition)
    expected = 5 + np.outer(np.array([0, 0.5, 1]) - 5, np.exp(-T)).ravel()
    np.testing.assert_allclose(simulated(source, tmp_path), expected, atol=1e-7)


def test_initial_values_see_the_parameters_of_the_rest(tmp_path):
    model = sbml(
        {"x": 0, "total": 0},
        {"u": 1, "w": 0},
        initial={"total": "2 * w", "w": "u + 1"},
        rules={"x'": "total - x", "total'": "0"},
    )
    tables = {
        "measurement": {"preequilibrationConditionId": "before"},
        "condition": {"conditionId": ["c", "before"], "u": [9, np.nan]},
    }
    np.testing.assert_allclose(simulated(problem(tmp_path, model, **tables), tmp_path), 4)


def test_a_boundary_species_keeps_its_value_from_the_rest(tmp_path):
    model = sbml({"x": 0, "u": 1}, rules={"x'": "u - x"})
    tables = {
        "measurement": {"preequilibrationConditionId": "before"},
        "condition": {"conditionId": ["c", "before"], "u": [np.nan, 5]},
    }
    np.testing.assert_allclose(simulated(problem(tmp_path, model, **tables), tmp_path), 5)


@pytest.mark.parametrize(
    ("initial", "rate", "rest"),
    [(1, "1e-9 * (3 - x)", 3), (0, "1e-3 * (1e-12 - x)", 1e-12), (1e-12, "1e-3 * x * (1 - x)", 1)],
)
def test_a_slow_or_small_state_is_followed_until_it_rests(tmp_path, initial, rate, rest):
    source = problem(tmp_path, sbml({"x": initial}, rules={"x'": rate}), times=[np.inf])
    assert simulated(source, tmp_path) == pytest.approx(rest, rel=1e-5, abs=0)


def test_experiments_start_when_they_say_and_change_as_they_go(tmp_path):
    tables = {
        "measurement": {"experimentId": np.repeat(["early", "late"], 2), "time": [1, 3, 2, 3]},
        "experiment": {
            "experimentId": ["early", "early", "late"],
            "time": [0, 1, 2],
            "conditionId": ["", "more", ""],
        },
        "condition": {"conditionId": ["more"], "targetId": "u", "targetValue": "3 * u"},
    }
    first = 1 - np.exp(-1)
    computed = simulated(problem(tmp_path, sbml(**RELAXING), version=2, **tables), tmp_path)
    np.testing.assert_allclose(computed, [first, 3 + (first - 3) * np.exp(-2), 0, first], atol=1e-7)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"observable": {"observableFormula": "x +"}},
            "observable.tsv, line 2, column 'observableF",
        ),
        ({"observable": {"observableFormula": "9^9^9^9^9"}}, "not a finite number"),
        ({"observable": {"observableFormula": "xx"}}, "'xx' is not a state"),
        ({"observable": {"noiseDistribution": "cauchy"}}, "cauchy is not supported"),
        ({"observable": {"noiseFormula": "noiseParameter1_y"}}, "1 placeholder"),
        ({"measurement": {"simulationConditionId": "d"}}, "line 2.*'d' is not listed"),
        ({"measurement": {"measurement": [1, 1, "x", 1]}}, "line 4, column 'measurement'"),
        ({"measurement": {"time": [-1, 1, 2, 3]}}, "before the experiment starts"),
        ({"parameter": K | {"upperBound": np.inf}}, "infinite bound"),
        ({"parameter": K | {"objectivePriorType": "beta"}}, "the prior beta is not supported"),
        ({"parameter": K | {"objectivePriorType": "normal"}}, "this prior has 2 parameter"),
        ({"parameter": K, "condition": {"k": 1}}, "sets k, which is estimated"),
        ({"condition": {"k": "x"}}, "setting k from x"),
        ({"observable": {"observabletransformation": "log"}}, "spelt observableTransformation"),
        ({"measurement": {"noiseParameters": 2}}, "0 placeholder"),
        (
            {"measurement": {"time": [np.inf]}, "observable": {"observableFormula": "x + time"}},
            "depend on time",
        ),
        ({"condition": {"kk": 1}}, "kk: no expression uses it"),
        ({"parameter": {"parameterId": ["K"]}}, "line 2, column 'parameterId'.*mean 'k'"),
        ({"parameter": K | {"parameterId": ["kk"]}}, "another table has kk. Did you mean 'k'"),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, tables, message):
    with pytest.raises(hpcva.InputError, match=message):
        hpcva.import_petab(problem(tmp_path, sbml(**DECAY), **tables), tmp_path / "in.toml")


def test_what_has_no_effect_is_named(tmp_path, caplog):
    """Version 2 has no transformation, so its likelihood stays a normal one."""
    observable = {"observableTransformation": "log10"}
    computed = evaluated(
        problem(tmp_path, sbml(**DECAY), version=2, observable=observable), tmp_path
    )
    assert computed.overall.nll == pytest.approx(-stats.norm.logpdf(1, 3 * np.exp(-T / 2)).sum())
    assert "observableTransformation of observable.tsv belongs to version 1" in caplog.text
    assert "another table has the parameter unused" in caplog.text


def test_a_rest_under_rates_that_follow_time_is_refused(tmp_path):
    model = sbml(**RELAXING | {"rules": {"x'": "u * exp(-time) - x"}})
    source = problem(tmp_path, model, measurement={"preequilibrationConditionId": "c"})
    with pytest.raises(hpcva.InputError, match="depend on time"):
        hpcva.import_petab(source, tmp_path / "in.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_table_saved_on_windows_reads_the_same(tmp_path, encoding):
    source = problem(tmp_path, sbml(**DECAY), measurement={"note": "décès – 5 µg"})
    table = tmp_path / "measurement.tsv"
    table.write_bytes(table.read_text().replace("\n", "\r\n").encode(encoding))
    rows = read_tables(source).rows["measurement"]
    assert [(row["observableId"], row["note"]) for row in rows] == [("y", "décès – 5 µg")] * len(T)


def test_a_stray_quotation_mark_swallows_no_rows(tmp_path):
    source = problem(tmp_path, sbml(**DECAY), measurement={"note": ["inch", "", "", ""]})
    table = tmp_path / "measurement.tsv"
    table.write_text(table.read_text().replace("inch", '"5 inch'))
    with pytest.raises(hpcva.InputError, match=r"measurement\.tsv, line"):
        hpcva.import_petab(source, tmp_path / "in.toml")


def test_an_index_names_local_files_alone_and_an_edited_input_is_kept(tmp_path):
    source = problem(tmp_path, sbml(**DECAY))
    (out := tmp_path / "in.toml").write_text("# mine")
    with pytest.raises(hpcva.InputError, match="exists"):
        hpcva.import_petab(source, out)
    source.write_text(source.read_text().replace("model.xml", "file://model.xml"))
    with pytest.raises(hpcva.InputError, match="not a local file"):
        hpcva.import_petab(source, out, overwrite=True)
    assert out.read_text() == "# mine"
