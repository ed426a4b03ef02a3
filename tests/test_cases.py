"""Small, ordinary problems, against the answers that SciPy gives for them."""

import json

import pytest

import hpcva
from tests.support import ROOT, warnings_of


@pytest.mark.parametrize("case", sorted((ROOT / "tests/cases").iterdir()), ids=lambda p: p.name)
def test_a_case_gives_its_expected_answer_and_no_warning(tmp_path, case, solver):
    changes = {"anneal.solver": solver, "anneal.paths": 1}
    result = hpcva.run(hpcva.load(case / "input.toml", changes), tmp_path)
    found = result.summary()["static"]
    for name, known in json.loads((case / "expected.json").read_text())["static"].items():
        assert found[name]["estimate"] == pytest.approx(known["estimate"], abs=0.01 * known["sd"])
        assert found[name]["sd"] == pytest.approx(known["sd"], rel=0.01)
    assert warnings_of(result) == []
