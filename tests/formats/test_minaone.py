"""Importing minAone's folders, and writing its result files."""

import json
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest

from hpcva.errors import InputError
from hpcva.formats.minaone import translate_folder
from hpcva.formats.toml.inputs import Inputs
from hpcva.search.anneal import Annealer
from hpcva.store.opening import open_writer
from hpcva.store.paths import Paths, record_of, schema_of_paths
from hpcva.store.reader import open_store
from tests.examples.minaone_folder import (
    COST,
    COUNT,
    DRIVE,
    GUESS,
    OBSERVED,
    SKIP,
    SOURCES,
    anneal,
    assert_same_action,
    imported,
    make_folder,
    minaone_action,
    run,
)
from tests.support import fit, inputs, observed, values


@pytest.mark.parametrize("form", SOURCES)
def test_every_format_gives_minaones_action_and_start(tmp_path, form):
    read = imported(make_folder(tmp_path, form, {"1.5,2,6": "1.5,2,6\n0"}))
    problem = read.problem
    assert_same_action(read)
    assert list(problem.ladder.betas) == [0, 2, 4]
    assert problem.model.states == ("x", "t_")
    bounds = [(-3, 3), (-4, 4), (0, 9), (0, 5), (-1, 2)]
    assert [v.bounds for v in problem.groups[0].states + problem.varying + problem.static] == bounds
    annealer = Annealer(problem)
    states, controls, parameters = values(annealer, annealer.start(0))
    assert (controls == 2).all()
    assert np.allclose(states, GUESS[SKIP:]) == (form in (1, 3))
    assert np.allclose(parameters, [1.25, 2]) == (form in (1, 3))  # 7 is moved to its bound
    assert problem.ladder.paths == (1 if form in (1, 3) else 20)


@pytest.mark.parametrize(
    "text",
    [
        "0.5*((dx-x)**2 + 3*(u**2 + (dt-t)**2))",
        "(2*dx-x)**2 + (3*u)**2 + u*u",
        "2*(dx-x)*(dx-x) + (dx-b*t)**2",
        "(x-dx)*(3*x-3*dx)",
        "(dx - x*dt)**2",
        "((dx-x)/0.3)**2 + pow(dt - abs(t)/3 - min(x, 1e-3), 2)",
    ],
)
def test_costs_split_into_the_same_action(tmp_path, text):
    def cost(x, t, u, b, dx, dt):
        return eval(text, {"min": np.minimum}, locals())

    assert_same_action(imported(make_folder(tmp_path, changes={COST: text})), cost)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_from_windows_with_comments_read_the_same(tmp_path, encoding):
    plain = make_folder(tmp_path / "plain")
    untidy = make_folder(tmp_path / "untidy")
    for name in ("equations.txt", "specs.txt", "dx.dat"):
        lines = (untidy / name).read_text().splitlines()
        text = "".join(f" {line}\t# noté\r\n \r\n" for line in lines)
        (untidy / name).write_bytes(text.encode(encoding))
    first, second = (translate_folder(f, tmp_path / "a.toml") for f in (plain, untidy))
    assert first.tables == second.tables
    assert [*map(tomllib.loads, first.inputs.values())] == [
        *map(tomllib.loads, second.inputs.values())
    ]


def test_a_guess_without_the_skipped_rows_is_read_whole(tmp_path):
    make_folder(tmp_path, 1)
    np.savetxt(tmp_path / "guess.dat", [*GUESS[SKIP:].ravel(), 1, 1])
    assert np.allclose(imported(tmp_path).problem.guess.states, GUESS[SKIP:])


@pytest.mark.parametrize("written", ["10^8", "10**8", "10 * 5", "10/3", "10d8", "10 x 10^7"])
def test_a_number_that_minaone_cuts_short_is_refused(tmp_path, written):
    with pytest.raises(InputError, match=r"line 10: minAone reads .* as 10, .*such as 1e8"):
        translate_folder(
            make_folder(tmp_path, 0, {"-4,4,7": f"-4,4,{written}"}), tmp_path / "a.toml"
        )


def test_a_remark_may_follow_a_number(tmp_path):
    read = imported(make_folder(tmp_path, changes={"-4,4,7": "-4,4,10  // Rf0 of y"}))
    assert [state.weight for state in read.problem.groups[0].states] == [0.5, 10]


def test_a_parameter_that_nothing_uses_keeps_its_place(tmp_path):
    assert imported(make_folder(tmp_path, changes={"-a*x": "-x"})).problem.model.static == (
        "a",
        "b",
    )


def numbered_sets(folder, form):
    make_folder(folder, form, {f"{form}\n0\ndat": f"{form}\n3\ndat"})
    for number in (2, 10):
        np.savetxt(folder / f"sets/observed{number}.dat", OBSERVED / number)
        np.savetxt(folder / f"sets/drive{number}.dat", DRIVE * number)
    for number in (0, 2, 3):  # there are three starts, so the last of these is never read
        np.savetxt(folder / f"guess{number}.dat", [*GUESS.ravel(), number, 0])
    assert run("import-minaone", folder, "--out", folder / "out/a.toml") == 0
    return {path.stem: path for path in (folder / "out").glob("*.toml")}


def test_each_data_set_gets_an_input(tmp_path):
    written = numbered_sets(tmp_path, 2)
    assert set(written) == {"a_PATH2", "a_PATH10"}
    read = inputs(written["a_PATH10"])
    assert read.problem.ladder.paths == 3
    assert (observed(read) == OBSERVED[SKIP:-1] / 10).all()
    assert np.allclose(read.problem.groups[0].inputs[::2, 1:], DRIVE[SKIP:-1] * 10)


def test_each_numbered_guess_gets_an_input_and_its_own_result_file(tmp_path):
    written = numbered_sets(tmp_path, 3)
    assert set(written) == {f"a_PATH{k}_IC{n}" for k in (2, 10) for n in (0, 2)}
    assert inputs(written["a_PATH10_IC2"]).problem.static[0].guess == 2
    stores = [anneal(written[name], tmp_path) for name in ("a_PATH2_IC0", "a_PATH10_IC2")]
    assert run("summarize", *stores, "--minaone", "--json") == 0
    names = {path.name for path in (tmp_path / "report").glob("*.dat")}
    assert names == {"D2_M2_PATH2_IC0.dat", "D2_M2_PATH10_IC2.dat"}


@pytest.mark.parametrize(
    ("form", "changes", "message"),
    [
        (0, {"2,0,2": "2,1,2", "push\ngain": "push\ngain\nghk, 1"}, r"line 16: C\+\+ .*'ghk'"),
        (0, {"3*u*u": "abs(u)"}, r"equations.txt: line 6: the cost's term max\(u, -u\) cannot"),
        (0, {"3*u*u": "a*u*u"}, r"line 6: the cost's term a\*u\*\*2"),
        (0, {"+ 3*u*u": "- 3*u*u"}, r"line 6: the cost's term -3\*u\*\*2"),
        (0, {"3*u*u": "(dx**2 - x)**2"}, "line 6: the cost's term"),
        (0, {"3*u*u": "(dx - x)*(dx + x)"}, "line 6: the cost's term"),
        (0, {COST: "u*u"}, "line 6: the cost measures nothing"),
        (0, {"+ push": "+ psh"}, "line 4: 'psh' is not among .* Did you mean 'push'"),
        (0, {"+ push": "+ open('x')"}, "line 4: 'open' is not a function"),
        (0, {"\nb\n": "\na\n"}, "line 11: 'a' is already named on line 10"),
        (0, {"2,2,1,2,0,2": "2,2,1,2,0"}, "line 3: expected the six counts"),
        (0, {"2,2,1,2,0,2": "2,999999,1,2,0,2"}, "line 3: these counts call for"),
        (0, {"0\ndx.dat": "4\ndx.dat"}, "specs.txt: line 4: expected the input format"),
        (0, {"dt.dat": "lost.dat"}, "specs.txt: line 6: cannot read .*lost.dat"),
        (0, {"dt.dat": "specs.txt"}, "specs.txt: line 5: 'dx.dat' is not a finite number"),
        (0, {"4\n2\n": "5\n2\n"}, "line 5: .*dx.dat holds 12 numbers, but .* need 13"),
        (0, {"-3,3,0.5": "-3,3"}, "line 9: expected low,high,Rf0 of x"),
        (0, {"-3,3,0.5": "3,-3,1"}, "line 9: the bounds of x are reversed"),
        (0, {"-3,3,0.5": "-3,3,0"}, "line 9: Rf0 of x must be positive"),
        (0, {"1.5,2,6": "2,0,30"}, "line 14: .* the step is 1 or more"),
        (0, {"1.5,2,6": ""}, "specs.txt: the file ends before alpha"),
        (0, {"1.5,2,6": "10,1,200"}, r"in the translated input: \[anneal\] beta_max: R_f over"),
        (1, {"guess.dat": "dx.dat"}, "line 5: .* holds 12 numbers, but a guess is"),
        (2, {"2\n0\ndat": "2\n5\ndat"}, "line 7: there is no numbered file such as .*observed0"),
    ],
)
def test_what_cannot_carry_over_is_named(tmp_path, form, changes, message):
    with pytest.raises(InputError, match=message):
        translate_folder(make_folder(tmp_path, form, changes), tmp_path / "a.toml")


def test_a_refused_folder_exits_2_and_writes_nothing(tmp_path, capsys):
    make_folder(tmp_path, changes={"3*u*u": "u**4"})
    assert run("import-minaone", tmp_path, "--out", tmp_path / "out/a.toml") == 2
    assert "line 6: the cost's term u**4 cannot carry over. Write" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_an_edited_input_is_replaced_only_on_request(tmp_path):
    out = make_folder(tmp_path) / "a.toml"
    out.write_text("mine")
    assert run("import-minaone", tmp_path, "--out", out) == 2
    assert out.read_text() == "mine"
    assert not out.with_suffix(".csv").exists()
    assert run("import-minaone", tmp_path, "--out", out, "--overwrite") == 0
    assert "oscillator" in out.read_text()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = make_folder(tmp_path_factory.mktemp("minaone"))
    translation = translate_folder(folder, folder / "a.toml")
    for path, text in {**translation.inputs, **translation.tables}.items():
        path.write_text(text)
    return anneal(folder / "a.toml", folder, paths=4)


@pytest.fixture
def store(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "a.zarr")


@pytest.mark.usefixtures("rough_figures")
def test_result_files_hold_minaones_columns(store):
    def written(form):
        assert run("summarize", store, "--table", "csv", "--minaone-format", form) == 0
        return np.loadtxt(store.with_name("a_report") / "D2_M2_IC3.dat", ndmin=2)

    full = written(2)
    assert full[:, :2].tolist() == [[0, 1], [2, 1], [4, 1]]
    assert np.allclose(full[-1, 3:], Paths(open_store(store)).rung(3, 2).z, rtol=1e-9)
    for beta, _, action, *z in full:
        assert action == pytest.approx(minaone_action(np.array(z), beta), rel=1e-7)
    plain = np.delete(full, 3 + np.arange(2, 3 * COUNT, 3), axis=1)
    for form, expected in {0: plain, -1: plain[-1:], -2: full[-1:], 1: plain[-1:, 3:]}.items():
        assert np.array_equal(written(form), expected)


def test_failed_and_unfinished_paths_end_at_their_last_result(store, caplog):
    paths = Paths(open_store(store))
    _, *rows = [[record_of(paths.rung(p, i), paths.layout) for i in range(3)] for p in range(4)]
    rows[0].pop()
    rows[1][1:] = [record | {"action": np.nan, "status": 3} for record in rows[1][1:]]
    rows[2][1] |= {"status": 1}
    schema = schema_of_paths(Inputs("a", paths.store.document, paths.problem, None, []))
    with open_writer(store, schema, overwrite=True) as writer:
        for path, records in enumerate(rows, 1):
            writer.write((path, 0), records)
    assert run("summarize", store, "--json", "--minaone") == 0
    flags = {
        path.name: np.loadtxt(path, ndmin=2)[:, 1].tolist()
        for path in store.with_name("a_report").glob("*.dat")
    }
    assert flags == {"D2_M2_IC1.dat": [1, 1], "D2_M2_IC2.dat": [1], "D2_M2_IC3.dat": [1, 0, 1]}
    assert "3 of 4 paths failed or are unfinished" in caplog.text


def test_stores_whose_files_would_clash_get_a_folder_each(store):
    other = shutil.copytree(store, store.with_name("b.zarr"))
    assert run("summarize", store, other, "--json", "--minaone") == 0
    assert len(list(store.parent.glob("report/*/D2_M2_IC0.dat"))) == 2


def test_minaones_own_result_file_is_not_replaced(store, capsys):
    theirs = store.with_name("a_report") / "D2_M2_IC1.dat"
    theirs.parent.mkdir()
    theirs.write_text("0 1 4.162180e+00 1.000000e+00 2.000000e+00\n")
    assert run("summarize", store, "--json", "--minaone") == 2
    assert "D2_M2_IC1.dat: this file exists" in capsys.readouterr().err
    assert list(theirs.parent.iterdir()) == [theirs]


@pytest.mark.parametrize(("step", "at"), [(False, 1.3), (0.25, "2.6 * k")])
def test_an_uneven_mesh_is_resampled_on_even_steps(tmp_path, caplog, step, at):
    def exact(t):
        return 3 * np.exp(-0.5 * t) + 2 * (t >= 1.3) * np.exp(-0.5 * (t - 1.3))

    source = {
        "model": {"equations": {"x": "-k * x"}},
        "time": {"start": 0, "stop": 4} | ({"step": step} if step else {}),
        "states": {"x": {"initial": 3}},
        "events": {"dose": {"at": at, "add": {"x": 2}}},
        "unknowns": {"k": {"bounds": [0.4, 0.6]}},
        "measurements": {"x": {"sigma": 0.01}},
    }
    times = np.array([0.1, 0.37, 0.9, 2.2, 3.9])
    result = fit(
        tmp_path, source, {"anneal.paths": 1}, pd.DataFrame({"t": times, "x": exact(times)})
    )
    assert run("summarize", result.path, "--json", "--minaone-format", 1) == 0
    *states, k = np.loadtxt(next(tmp_path.glob("**/D1_M1_IC0.dat")))
    assert len(states) == (17 if step else len(result.dataset.time))
    np.testing.assert_allclose(
        [*states, k], [*exact(np.linspace(0, 4, len(states))), 0.5], atol=1e-3
    )
    assert f"resampled at {len(states)} times from 0 to 4" in caplog.text


@pytest.mark.usefixtures("rough_figures")
def test_lorenz96_gives_minaones_published_result(tmp_path, public_data, capsys):
    data = np.loadtxt(public_data / "lorenz96.csv", delimiter=",", skiprows=1)[:, 1:]
    for k, column in enumerate(data.T):
        np.savetxt(tmp_path / f"d{k}.dat", [*np.zeros(100), *column])
    ring = [f"x{k}" for k in range(10)]
    equations = [
        *("lorenz96", "10,1,0,0,0,4"),
        *(f"{ring[k - 1]}*({ring[k - 9]}-{ring[k - 2]})-{ring[k]}+F" for k in range(10)),
        " + ".join(f"(d{k}-x{k})*(d{k}-x{k})" for k in range(4)),
        *(*ring, "F", "d0", "d1", "d2", "d3"),
    ]
    specs = ["80", "100", "0.02", "0", *(f"d{k}.dat" for k in range(4))]
    specs += [*["-15, 15, 0.01"] * 10, "0, 20", "2,1,30"]
    (tmp_path / "equations.txt").write_text("\n".join(equations))
    (tmp_path / "specs.txt").write_text("\n".join(specs))
    imported(tmp_path)
    store = anneal(tmp_path / "out/problem.toml", tmp_path, paths=3)
    assert run("summarize", store, "--json", "--minaone") == 0

    summary = json.loads(capsys.readouterr().out)["problem"]
    rows = np.loadtxt(tmp_path / f"problem_report/D10_M4_IC{summary['best_path']}.dat")
    assert rows.shape == (30, 3 + 161 * 10 + 1)
    assert rows[-1, 2] == pytest.approx(4.16218, abs=1e-5)
    assert rows[-1, -1] == pytest.approx(8.36997, abs=1e-5)
    assert summary["static"]["F"]["estimate"] == pytest.approx(rows[-1, -1])
