"""Write small SBML models and PEtab problems, and simulate what hpcva imports of them."""

import io

import libsbml
import numpy as np
import pandas as pd
import yaml

import hpcva
from hpcva.api.experiment import input_document
from hpcva.files import write_new_files
from hpcva.formats.petab.results import simulation_table
from hpcva.formats.petab.translation import translate
from hpcva.formats.toml.own_values import own_inputs, own_run


def sbml(
    species=None,
    parameters=None,
    reactions=(),
    rules=None,
    initial=None,
    events=(),
    functions=None,
    size=2.0,
    algebraic=(),
    constant=(),
    version=1,
    edit=None,
):
    """Return a model in one compartment, `cell`. The name of a rate rule ends in a prime.

    An event is its trigger, its changes, and perhaps a dictionary of further attributes.
    """
    document = libsbml.SBMLDocument(3, version)
    model = document.createModel()
    math = libsbml.parseL3Formula

    def build(create, **fields):
        element = create()
        for name, value in fields.items():
            getattr(element, f"set{name}")(value)
        return element

    build(model.createCompartment, Id="cell", Size=size, Constant=False, SpatialDimensions=3)
    for name, text in (functions or {}).items():
        build(model.createFunctionDefinition, Id=name, Math=math(text))
    for name, value in (species or {}).items():
        amount = value if isinstance(value, dict) else {"InitialConcentration": value}
        flags = dict.fromkeys(("HasOnlySubstanceUnits", "BoundaryCondition", "Constant"), False)
        build(model.createSpecies, Id=name, Compartment="cell", **flags | amount)
    for name, value in (parameters or {}).items():
        build(model.createParameter, Id=name, Value=value, Constant=name in constant)
    for number, (changes, rate, *local) in enumerate(reactions):
        reaction = build(model.createReaction, Id=f"r{number}", Reversible=False, Fast=False)
        for name, times in changes.items():
            create = reaction.createProduct if times > 0 else reaction.createReactant
            build(create, Species=name, Stoichiometry=abs(times), Constant=True)
        law = build(reaction.createKineticLaw, Math=math(rate))
        for name, value in dict(*local).items():
            build(law.createLocalParameter, Id=name, Value=value)
    for name, text in (rules or {}).items():
        create = model.createRateRule if name.endswith("'") else model.createAssignmentRule
        build(create, Variable=name.rstrip("'"), Math=math(text))
    for name, text in (initial or {}).items():
        build(model.createInitialAssignment, Symbol=name, Math=math(text))
    for text in algebraic:
        build(model.createAlgebraicRule, Math=math(text))
    for trigger, changes, *further in events:
        options = {"initial": True, "persistent": True, "early": True} | dict(*further)
        event = build(model.createEvent, UseValuesFromTriggerTime=options["early"])
        flags = {"InitialValue": options["initial"], "Persistent": options["persistent"]}
        build(event.createTrigger, Math=math(trigger), **flags)
        for key, create in (("delay", event.createDelay), ("priority", event.createPriority)):
            if key in options:
                build(create, Math=math(options[key]))
        for name, text in changes.items():
            build(event.createEventAssignment, Variable=name, Math=math(text))
    if edit:
        edit(model)
    return libsbml.writeSBMLToString(document)


def problem(folder, model, observed="x", times=(0, 1, 2, 3), version=1, **tables):
    """Write a problem that measures `observed` at some times. `tables` add or replace columns."""
    experiment = {"simulationConditionId": "c"} if version == 1 else {"experimentId": ""}
    usual = {
        "parameter": {"parameterId": ["unused"], "nominalValue": 1, "estimate": 0},
        "observable": {"observableId": ["y"], "observableFormula": observed, "noiseFormula": 1},
        "measurement": {"observableId": "y", **experiment, "time": times, "measurement": 1},
        **({"condition": {"conditionId": ["c"]}} if version == 1 else {}),
    }
    (folder / "model.xml").write_text(model)
    files = {}
    for kind in usual | tables:
        columns = usual.get(kind, {}) | tables.get(kind, {})
        pd.DataFrame(columns).to_csv(folder / f"{kind}.tsv", sep="\t", index=False)
        files[f"{kind}_files"] = [f"{kind}.tsv"]
    index = {"model_files": {"m": {"language": "sbml", "location": "model.xml"}}, **files}
    if version == 1:
        parameters = files.pop("parameter_files")[0]
        index = {"parameter_file": parameters, "problems": [{"sbml_files": ["model.xml"], **files}]}
    (folder / "problem.yaml").write_text(yaml.safe_dump({"format_version": version, **index}))
    return folder / "problem.yaml"


def simulated(source, folder):
    """Return the imported model's value for each measurement, at the nominal parameters."""
    translation = translate(source)
    write_new_files(translation.files(folder / "in.toml"), overwrite=True)
    inputs = own_inputs("in", input_document(folder / "in.toml", {}))
    _, reports = own_run(inputs)
    text = simulation_table(translation, inputs.problem, reports)
    return pd.read_csv(io.StringIO(text), sep="\t").simulation.to_numpy()


def course(folder, model, observed, **keys):
    """Return an expression's values at the times T, in a twin whose model is this SBML."""
    (folder / "model.xml").write_text(model)
    usual = {
        "model": str(folder / "model.xml"),
        "time": {"start": 0, "stop": 3},
        "measurements": {"seen": {"of": observed, "sigma": 1}},
        "twin": {"every": 1},
    }
    return hpcva.build(usual | keys).data.seen.to_numpy()


T = np.arange(4.0)
DECAY = {"species": {"x": 3}, "parameters": {"k": 0.5}, "reactions": [({"x": -1}, "k * x * cell")]}
