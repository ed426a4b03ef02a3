"""What is refused in a file of questions, and how the message names the place."""

import tomllib

import pytest

import hpcva
from hpcva.formats.toml.questions.plan import read_plan
from hpcva.formats.toml.questions.prediction import read_prediction
from hpcva.formats.toml.questions.scenarios import question_file
from tests.questions.support import DECAY
from tests.support import inputs

CHANGES = {
    "model.definitions.loss": "k * x",
    "parameters.lag": 1,
    "events.dose": {"at": "lag", "add": {"x": 1}},
    "measurements.seen": {"of": "x / 2", "sigma": 1},
}
OUTCOME = 'outcomes.last = "final(x)"\n'
OPTION = 'budget = 1\ntargets = ["k"]\noptions.x = '


@pytest.fixture(scope="module")
def read():
    fitted = inputs(DECAY, CHANGES)

    def read(reader, text):
        return reader(question_file(tomllib.loads(text), "q.toml"), fitted.document, fitted.problem)

    return read


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (
            "changes = [{ from = 1, scale = { kk = 2 } }]",
            r"a.changes\[1\].scale.kk: is not a .* 'k'\?",
        ),
        ("changes = [{ from = 1, set = { x = 2 } }]", r"a.changes\[1\].set.x: .* by an event"),
        ("changes = [{ from = 1, set = { loss = 2 } }]", r"set.loss: .* computed from others"),
        (
            "changes = [{ from = -1, scale = { k = 2 } }]",
            r"a.changes\[1\].from: -1 is outside .* 0 to 6",
        ),
        ("changes = [{ from = 6, scale = { k = 2 } }]", "from: 6 is outside the time span"),
        (
            "changes = [{ from = 3, until = 2, scale = { k = 2 } }]",
            "until: must be later than from",
        ),
        ("changes = [{ scale = { k = 2 } }]", "from: is missing. .* 0 for all the time, or 6"),
        ("changes = [{ from = 2021-01-01, scale = { k = 2 } }]", "from: must be a number"),
        ("changes = [{ from = 1 }]", r"a.changes\[1\]: changes nothing"),
        ("changes = [{ from = 1, scale = { k = 'half' } }]", "scale.k: must be a number"),
        ("changes = [{ from = 1, scale = { k = 2 }, set = { k = 1 } }]", "set.k: conflicts with"),
        (
            "changes = [{ from = 1, until = 4, set = { k = 2 } }, { from = 3, set = { k = 1 } }]",
            r"a.changes\[2\].set.k: conflicts with changes\[1\].set.k from 3 to 4",
        ),
        ("changes = [{ from = 2, set = { lag = 3 } }]", "a.changes: the model cannot take these"),
        ("chnages = []", "a.chnages: unknown key. Did you mean 'changes'"),
        ("events.dos = false", "a.events.dos: there is no such event to drop. Did you mean 'dose'"),
        ("events.more = { at = 9, add = { x = 1 } }", "a.events.more: is outside the time span"),
        ("events.more = { at = -2, add = { x = 1 } }", "a.events.more: "),
        ("events.more = { at = 2, add = { y = 1 } }", "a.events.more.add.y: is not a state"),
        ("events.more = { add = { x = 1 } }", "a.events.more.at: is missing"),
        ("data = 'rain.csv'", "a.data: gives inputs, and the model has none"),
    ],
)
def test_a_bad_scenario_is_refused_at_its_place(read, scenario, message):
    with pytest.raises(hpcva.InputError, match=rf"^q.toml: \[scenarios\] .*{message}"):
        read(read_prediction, f"{OUTCOME}[scenarios.a]\n{scenario}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("until = 9", r"\[outcomes\]: is missing"),
        (f"{OUTCOME}until = 0", r"\[until\]: must be later than the fit's start"),
        (f"{OUTCOME}until = 1e9", r"\[until\]: lies over 100,000 steps ahead"),
        (f"{OUTCOME}precision = 5", r"\[precision\]: is the chance error"),
        (f"{OUTCOME}scenarios.baseline.events.dose = false", r"baseline: is always there"),
        ("outcomes.a = 'peak(xx)'", r"\[outcomes\] a: 'xx' is not .* 'x'\?"),
        ("outcomes.a = 'kk * peak(x)'", r"\[outcomes\] a: 'kk' is not"),
        (
            "outcomes.a = 'peek(x)'",
            r"\[outcomes\] a: 'peek' is not a function. Did you mean 'peak'",
        ),
        ("outcomes.a = 'x / 2'", r"\[outcomes\] a: changes in time"),
        ("outcomes.a = 'peak(total(x))'", r"total\(\) cannot stand within peak\(\)"),
        ("outcomes.a = 'time_above(x)'", "time_above takes 2 argument"),
        ("outcomes.a = 'peak(x'", "is never closed"),
        ("outcomes.a = 'total(seen)'", "'seen' is a measurement"),
        ("outcomes.a = '__import__(\"os\")'", r"\[outcomes\] a: '__import__' is not a function"),
    ],
)
def test_a_bad_outcome_or_time_is_refused_at_its_place(read, text, message):
    with pytest.raises(hpcva.InputError, match=f"^q.toml: .*{message}"):
        read(read_prediction, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('budget = 1\ntargets = ["k"]', r"\[options\]: is missing"),
        ("targets.k = {}\noptions.x = { sigma = 1, times = [1] }", r"\[targets\] k.sd: is missing"),
        (OPTION + "{ times = [1] }", r"\[options\] x.sigma: .*is missing"),
        (OPTION + "{ sigma = 'estimate', times = [1] }", "x.sigma: cannot be estimated"),
        (OPTION + "{ noise = 'negative-binomial', times = [1] }", "x.dispersion: is missing"),
        (OPTION + "{ of = 'xx', sigma = 1, times = [1] }", r"\[options\] x: 'xx' is not"),
        (OPTION + "{ sigma = 1 }", "x.times: has none"),
        (OPTION + "{ sigma = 1, times = [7] }", "x.times: 7 is outside the time span"),
        (OPTION + "{ sigma = 1, over = 2, times = [1] }", "x.times: 1 is outside .* from 2 to 6"),
        (OPTION + "{ sigma = 1, times = { every = 1e-9 } }", "x.times.every: gives over 5,000"),
        (OPTION + "{ sigma = 1, times = [1], cost = 0 }", "x.cost: must be positive"),
        (OPTION + "{ sigma = 1, times = [1], groups = ['a'] }", "x.groups: 'a' is not one"),
    ],
)
def test_a_bad_plan_is_refused_at_its_place(read, text, message):
    with pytest.raises(hpcva.InputError, match=f"^q.toml: .*{message}"):
        read(read_plan, text)
