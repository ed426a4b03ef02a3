"""Each escape move, from a false minimum to a known better one or to a known rival."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from hpcva.search.anneal import Annealer
from hpcva.search.escapes.guesses import GuessedFits
from hpcva.search.escapes.hops import Hops
from hpcva.search.escapes.mirrors import Mirrors, mirror_images
from hpcva.search.escapes.modules import NONE, ModuleRedraws, Partition
from hpcva.search.escapes.redraws import Redraws
from hpcva.search.escapes.regroup import Regrouping
from hpcva.search.misfit import EXACT
from hpcva.search.tuning import TUNING
from tests.examples.search_stages import Stages, tick
from tests.support import ROOT, inputs

TIMES = np.arange(1.0, 13)
DOSE = {
    "model": {"equations": {"x": "-x / 5"}},
    "time": {"start": 0, "stop": 12, "step": 1},
    "events": {"dose": {"at": "when", "add": {"x": 3}}},
    "states": {"x": {"bounds": [0, 20], "initial": 5}},
    "unknowns": {"when": {"bounds": [0.5, 11.5]}},
    "measurements": {"x": {"sigma": 0.1}},
}
ABSORPTION = {
    "model": {"equations": {"gut": "-ka * gut", "body": "ka * gut - ke * body"}},
    "time": {"start": 0, "stop": 12},
    "states": {"gut": {"initial": 10}, "body": {"initial": 0}},
    "unknowns": {"ka": {"bounds": [0, 3]}, "ke": {"bounds": [0, 3]}, "V": {"bounds": [0.01, 9]}},
    "measurements": {"y": {"of": "body / V", "sigma": 0.05}},
}
TWO_DECAYS = {
    "model": {"equations": {"x": "-k * x", "y": "-idle * y"}},
    "time": {"start": 0, "stop": 12},
    "states": {"*": {"initial": 5}},
    "unknowns": {"k": {"bounds": [0, 99]}, "idle": {"bounds": [0, 999]}},
    "measurements": {"x": {"sigma": 0.05}, "y": {"sigma": 0.05}},
}
# The action has a minimum at a frequency of 1, and false ones on either side, one of them near 1.7.
WAVE = {
    "model": {"equations": {"x": "w * cos(w * t)"}},
    "time": {"start": 0, "stop": 12},
    "states": {"x": {"bounds": [-9, 9], "initial": 0}},
    "unknowns": {"w": {"bounds": [0.2, 2.5]}},
    "measurements": {"x": {"sigma": 0.1}},
}
ON_WAVE = pd.DataFrame({"t": TIMES, "x": np.sin(TIMES)})


def end_of_direct_start(start, tick):
    return start.direct_fit


@pytest.fixture(scope="module")
def absorption():
    """The truth is ka = 1, ke = 0.25 and V = 2. The swapped rates fit as well, with V = 0.5."""
    body = 10 / 0.75 * (np.exp(-0.25 * TIMES) - np.exp(-TIMES))
    return Stages(ABSORPTION, frame=pd.DataFrame({"t": TIMES, "y": body / 2}))


@pytest.mark.parametrize(("index", "start"), [(24, 3.5), (16, 1.5)], ids=["a hop", "the scan"])
def test_hops_carry_a_dose_past_the_samples_when_a_round_is_due(index, start):
    dosed = 5 * np.exp(-TIMES / 5) + np.where(TIMES > 4.4, 3 * np.exp((4.4 - TIMES) / 5), 0)
    stages = Stages(DOSE, frame=pd.DataFrame({"t": TIMES, "x": dosed}))
    hops = Hops(stages.climbers, TUNING)
    run = stages.shooting.run(stages.point(start))
    trapped = stages.climber.solve(index, stages.layout.start_from_run(run.z), 1e-6, tick)
    assert stages.static(trapped.z) < 4
    hopped = hops.improve(trapped, 0, tick)
    assert stages.static(hopped.z) == pytest.approx([4.4], abs=0.01)
    assert hopped.iterations > trapped.iterations
    not_due = replace(trapped, index=index + 1)
    assert hops.improve(not_due, 0, tick) is not_due


def test_the_mirror_images_are_the_swaps_that_stay_within_the_bounds(absorption):
    z = absorption.point(1, 0.25, 5)
    (image,) = mirror_images(absorption.layout, z, np.random.default_rng(0))
    assert absorption.static(image) == pytest.approx([0.25, 1, 5])


@pytest.mark.parametrize(
    ("path", "answer"), [(0, [1, 0.25, 2]), (1, [1, 0.25, 2]), (2, [0.25, 1, 0.5])]
)
def test_a_path_ends_at_the_mirror_image_on_its_own_side(absorption, path, answer):
    fit = absorption.shooting.finish(absorption.point(1, 0.25, 2), tick)
    rung = Mirrors(absorption.coarse, absorption.shooting, TUNING).improve(fit, path, tick)
    assert absorption.static(rung.z) == pytest.approx(answer, rel=1e-3)


def test_without_mirrors_the_same_paths_miss_one_answer_of_a_flip_flop():
    problem = inputs(ROOT / "tests/cases/flip-flop/input.toml", {"anneal.solver": "banded"}).problem

    def count_answers(tuning):
        annealer = Annealer(problem, tuning)
        ends = [list(annealer.climb(path, tick))[-1] for path in (1, 2)]
        return len({round(annealer.layout.values(end.z).static[0], 1) for end in ends})

    assert count_answers(TUNING) == 2
    assert count_answers(replace(TUNING, mirrors=None)) == 1


def test_an_unknown_that_meets_two_modules_is_shared():
    bearing = np.array([[1, 1, 1, 1], [1, 1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]) > 0
    partition = Partition.of(bearing, seeds=np.array([1, 1, 1, 1, 0]) > 0)
    assert partition.of_unknown.tolist() == [NONE, 0, 0, 1, NONE]
    assert partition.of_part.tolist() == [0, 0, 1, NONE]


def test_each_module_keeps_the_better_of_its_ends():
    """A start finds one wave's frequency about one time in three, and so hardly ever all six."""
    names = [f"x{index}" for index in range(6)]
    source = WAVE | {
        "model": {"equations": {x: f"a * w{x} * cos(w{x} * t)" for x in names}},
        "states": {"*": {"initial": 0}},
        "unknowns": {f"w{x}": {"bounds": [0.2, 2.5]} for x in names} | {"a": {"bounds": [0.9, 2]}},
        "measurements": {x: {"sigma": 0.1} for x in names},
    }
    stages = Stages(source, frame=pd.DataFrame({"t": TIMES} | dict.fromkeys(names, np.sin(TIMES))))
    patient = replace(TUNING.modules, most_tries=40, tries_in_vain=15)
    redraws = ModuleRedraws(stages.coarse, stages.generator, patient)
    trapped = stages.coarse.fit_thoroughly(stages.point(*[1.7] * 6, 1), tick)
    assert redraws.partition(trapped).module_count == 6
    best = redraws.improve(trapped, np.random.default_rng(0), tick)
    assert stages.static(best.z) == pytest.approx(1, abs=0.01)


def test_redraws_wake_a_rate_that_is_too_fast_to_matter():
    frame = pd.DataFrame({"t": TIMES, "x": 5 * np.exp(-TIMES / 2), "y": 5 * np.exp(-TIMES / 4)})
    stages = Stages(TWO_DECAYS, frame=frame)
    redraws = Redraws(stages.coarse, stages.generator, TUNING.redraws)
    trapped = stages.coarse.evaluate(stages.point(0.5, 900), EXACT)
    assert redraws.open_unknowns(trapped).tolist() == [False, True]
    best = redraws.improve(trapped, np.random.default_rng(0), tick)
    assert stages.static(best.z) == pytest.approx([0.5, 0.25], rel=0.01)


def test_regrouping_frees_the_one_group_that_is_trapped():
    frame = pd.concat([ON_WAVE.assign(group=label) for label in "abc"])
    changes = {"groups.by": "group", "data.time": "t", "unknowns.w.each": True}
    stages = Stages(WAVE, changes, frame)
    trapped = stages.shooting.finish(stages.point(1, 1.7, 1), tick)
    assert stages.static(trapped.z)[1] > 1.5
    regrouping = Regrouping(stages.coarse, stages.starts, end_of_direct_start, TUNING)
    assert stages.static(regrouping.improve(trapped, 0, tick).z) == pytest.approx(1, abs=1e-3)


def test_only_the_first_path_takes_the_fit_from_a_guess():
    stages = Stages(WAVE, {"unknowns.w.guess": 1.05}, ON_WAVE)
    trapped = stages.shooting.finish(stages.point(1.7), tick)
    guesses = GuessedFits(stages.problem, stages.starts, end_of_direct_start, TUNING.guesses)
    assert stages.static(guesses.improve(trapped, 0, tick).z) == pytest.approx([1], abs=1e-3)
    assert guesses.improve(trapped, 1, tick) is trapped


@pytest.mark.parametrize(("ladder", "expected"), [({}, 1.7), ({"anneal.beta_max": 25}, 1)])
def test_only_a_ladder_that_may_be_extended_takes_that_fit_before_its_end(ladder, expected):
    stages = Stages(WAVE, ladder | {"unknowns.w.guess": 1.05}, ON_WAVE)
    climbing = replace(stages.shooting.run(stages.point(1.7)), finished=False)
    guesses = GuessedFits(stages.problem, stages.starts, end_of_direct_start, TUNING.guesses)
    improved = guesses.improve(climbing, 0, tick)
    assert stages.static(improved.z) == pytest.approx([expected], abs=1e-3)


def test_without_that_fit_the_ladder_loses_a_good_guess_of_an_epidemic():
    changes = {
        "anneal": {"solver": "banded", "paths": 1},
        "unknowns.beta.guess": 0.195,
        "unknowns.ifr.guess": 0.0145,
    }
    problem = inputs(ROOT / "tests/cases/sparse-counts/input.toml", changes).problem
    kept = Annealer(problem).best(tick)
    lost = Annealer(problem, replace(TUNING, guesses=None)).best(tick)
    assert kept.merit < lost.merit - 10
