"""The start stage: random points, recipes, and starts near a guess."""

import numpy as np
import pytest

from hpcva.search.misfit import ALL_DATA
from hpcva.search.starts import recipe_of
from hpcva.search.tuning import StartKind
from tests.examples.search_stages import Stages, tick
from tests.examples.straight_line import LINE, ON_LINE, TIMES

SLOPE = np.polyfit(TIMES, ON_LINE.x, 1)[0]


def test_four_paths_are_of_four_kinds_unless_one_kind_is_asked_for():
    def kinds(starts):
        problem = Stages(LINE, {"anneal": {"starts": starts}}, ON_LINE).problem
        return {recipe_of(problem, path).kind for path in range(4)}

    assert kinds("varied") == set(StartKind)
    assert kinds("uniform") == {StartKind.UNIFORM}
    assert kinds("direct") == {StartKind.DIRECT}


def test_each_kind_of_start_is_what_it_says():
    stages = Stages(LINE, frame=ON_LINE)
    uniform, direct, at_data, simulated = (stages.starts.for_path(path, tick) for path in range(4))
    assert (uniform.height, uniform.direct_fit) == (0, None)
    assert np.ptp(stages.layout.values(uniform.z).states) > 50
    assert stages.static(direct.direct_fit.z) == pytest.approx([SLOPE])
    assert stages.layout.values(at_data.z).states[:, 0] == pytest.approx(ON_LINE.x.values)
    run = stages.layout.values(simulated.z)
    assert np.diff(run.states[:, 0]) == pytest.approx(run.static[0])


def test_constants_crowd_toward_zero_but_still_span_their_bounds():
    stages = Stages(LINE, {"unknowns.rate.bounds": [0, 1000]}, ON_LINE)
    random = np.random.default_rng(0)
    rates = np.array([stages.generator.constant(random)[-1] for _ in range(400)])
    assert 0 < rates.min() < 0.1 < 900 < rates.max() < 1000
    assert np.mean(rates < 10) > 0.15  # a uniform draw would give 0.01


def test_the_nearest_of_more_runs_is_nearer():
    stages = Stages(LINE, frame=ON_LINE)

    def misfit(runs):
        z = stages.starts.nearest_run(np.random.default_rng(0), runs, ALL_DATA, tick)
        return stages.coarse.evaluate(z, ALL_DATA).value

    assert misfit(64) < misfit(1)


def test_only_a_guess_gives_a_guessed_start():
    assert Stages(LINE, frame=ON_LINE).starts.from_guess(tick) == []
    changes = {"model.equations.x": "rate^2", "unknowns.rate.guess": -1}
    stages = Stages(LINE, changes, ON_LINE)
    (start,) = stages.starts.from_guess(tick)
    assert stages.static(start.direct_fit.z) == pytest.approx([-np.sqrt(SLOPE)], rel=1e-4)


def test_a_missing_unknown_is_tried_where_its_term_vanishes():
    changes = {
        "model.equations.x": "rate + (bend - 1) * t",
        "unknowns.bend.bounds": [-900, 900],
        "anneal.finish": "none",
    }
    stages = Stages(LINE, changes, ON_LINE)
    given = np.full(stages.layout.size, np.nan)
    given[stages.layout.static[0]] = SLOPE
    assert stages.static(stages.starts.near(given, tick).z) == pytest.approx([SLOPE, 1])
