"""Models that SBML's package `comp` composes of others."""

import numpy as np
import pytest

import hpcva
from tests.examples.petab_files import DECAY, T, course, sbml


def part(**changes):
    return sbml(**DECAY | changes, edit=lambda model: model.setId("decay"), version=2)


PART = part()


def composed(submodels, definitions="", sources=(), inner=""):
    """Return a model with a parameter, `twice`, and a submodel for each pair of id and model."""
    external = "".join(
        f'<comp:externalModelDefinition comp:id="outer{index}" comp:source="{source}"/>'
        for index, source in enumerate(sources)
    )
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"
  xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true">
<model id="whole">
  <listOfParameters><parameter id="twice" value="2" constant="true">{inner}</parameter>
  </listOfParameters>{listed(submodels)}</model>
<comp:listOfModelDefinitions>{definitions}</comp:listOfModelDefinitions>
<comp:listOfExternalModelDefinitions>{external}</comp:listOfExternalModelDefinitions></sbml>
""".replace("<comp:listOfModelDefinitions></comp:listOfModelDefinitions>", "").replace(
        "<comp:listOfExternalModelDefinitions></comp:listOfExternalModelDefinitions>", ""
    )


def listed(submodels):
    parts = (f'<comp:submodel comp:id="{name}" comp:modelRef="{ref}"/>' for name, ref in submodels)
    return f"<comp:listOfSubmodels>{''.join(parts)}</comp:listOfSubmodels>" if submodels else ""


def defined(name, submodels):
    return f'<comp:modelDefinition id="{name}">{listed(submodels)}</comp:modelDefinition>'


def test_a_file_beside_the_model_is_a_submodel_and_one_in_the_working_folder_is_not(
    tmp_path, monkeypatch
):
    (tmp_path / "part.xml").write_text(PART)
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere/part.xml").write_text(PART.replace('"0.5"', '"7"'))
    monkeypatch.chdir(tmp_path / "elsewhere")
    replaced = (
        '<comp:listOfReplacedElements><comp:replacedElement comp:submodelRef="b" comp:idRef="k"/>'
        "</comp:listOfReplacedElements>"
    )
    text = composed([("a", "outer0"), ("b", "outer0")], sources=["part.xml"], inner=replaced)
    expected = 3 * np.exp(-T / 2) + 3 * np.exp(-2 * T)
    np.testing.assert_allclose(course(tmp_path, text, "a__x + b__x"), expected, rtol=1e-7)


def test_a_local_parameter_does_not_hide_a_factor_of_the_outer_model(tmp_path):
    reactions = [({"x": -1}, "twice * x * cell", {"twice": 3})]
    (tmp_path / "part.xml").write_text(part(reactions=reactions))
    text = composed([("a", "outer0")], sources=["part.xml"])
    text = text.replace('comp:id="a"', 'comp:id="a" comp:timeConversionFactor="twice"')
    np.testing.assert_allclose(course(tmp_path, text, "a__x"), 3 * np.exp(-1.5 * T), rtol=1e-6)


def test_a_conversion_factor_that_flattening_would_lose_is_refused(tmp_path):
    text = part(constant=["k"]).replace("<model ", '<model conversionFactor="k" ')
    (tmp_path / "part.xml").write_text(text)
    with pytest.raises(hpcva.InputError, match="whole model's conversionFactor"):
        course(tmp_path, composed([("a", "outer0")], sources=["part.xml"]), "a__x")


@pytest.mark.parametrize("source", ["../part.xml", "{}/part.xml", "file://{}/part.xml", "link.xml"])
def test_a_source_elsewhere_is_refused(tmp_path, source):
    (tmp_path / "part.xml").write_text(PART)
    folder = tmp_path / "model"
    folder.mkdir()
    (folder / "link.xml").symlink_to(tmp_path / "part.xml")
    text = composed([("a", "outer0")], sources=[source.format(tmp_path)])
    with pytest.raises(hpcva.InputError, match="is not a file beside the model"):
        course(folder, text, "twice")


def test_a_source_is_screened_as_the_model_is(tmp_path):
    (tmp_path / "part.xml").write_text(PART.replace("<sbml", "<!DOCTYPE s><sbml"))
    with pytest.raises(hpcva.InputError, match=r"part\.xml, line \d+: SBML has no DOCTYPE"):
        course(tmp_path, composed([("a", "outer0")], sources=["part.xml"]), "twice")


def test_a_rate_in_another_unit_of_time_is_refused(tmp_path):
    part = sbml({"x": 1}, {"k": 0}, rules={"x'": "2", "k": "rateOf(x)"}, version=2)
    (tmp_path / "part.xml").write_text(part)
    text = composed([("a", "outer0")], sources=["part.xml"])
    text = text.replace('comp:id="a"', 'comp:id="a" comp:timeConversionFactor="twice"')
    with pytest.raises(hpcva.InputError, match="timeConversionFactor beside rateOf"):
        course(tmp_path, text, "twice")


DOUBLING = "".join(defined(f"m{n}", [("a", f"m{n + 1}"), ("b", f"m{n + 1}")]) for n in range(25))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (composed([("a", "m0")], DOUBLING + defined("m25", [])), "over 10,000 elements"),
        (composed([("a", "m0")], defined("m0", [("a", "m0")])), "circular"),
        (composed([("a", "outer0")], sources=["model.xml"]), "circular"),
        (composed([("a", "missing")]), "libSBML cannot flatten it"),
    ],
    ids=["doubling", "itself", "its own file", "missing"],
)
def test_what_cannot_be_flattened_is_refused(tmp_path, text, message):
    with pytest.raises(hpcva.InputError, match=message):
        course(tmp_path, text, "twice")
