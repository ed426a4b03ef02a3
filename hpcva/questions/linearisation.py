"""One task of a plan: how the targets and the candidates move together, about one draw.

Near a draw, the posterior is the Gaussian that a fit would report there, with precision RᵀR. Each
column of R⁻¹ is one independent direction of its doubt, and so is each deviate of the future. The
model is run a little way along each, to both sides, which gives the row of any target or candidate
in the root of their joint covariance. So a target needs no formula for its derivative.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dtrtri

from hpcva.arrays import Floats, Indices
from hpcva.errors import InputError
from hpcva.inference.random.fit import RandomFit
from hpcva.inference.sampling.randomised import Basin, ModeSampler
from hpcva.posterior.bounds import matching_moment
from hpcva.posterior.forms import posterior_in
from hpcva.posterior.likelihood import Likelihood, Reading
from hpcva.posterior.posterior import Posterior
from hpcva.posterior.shooting import Shooting
from hpcva.problem.measurements import Measurement, Observations
from hpcva.problem.problem import Problem
from hpcva.problem.questions import Question
from hpcva.questions.courses import Courses
from hpcva.questions.exact_runs import ExactFit, ExactRuns, RunDraws
from hpcva.questions.random_runs import RandomRuns
from hpcva.search.rung import Rung
from hpcva.solvers.protocol import Tick

_STEP = 1e-3  # SDs along each direction, which balances the integrator's error against curvature
_FAINT = 0.01  # an unknown's range over the SD of a prior that keeps a flat direction finite
_CLEARLY = 1e-6  # of a series' peak: less beyond a limit is the integrator's error
_MEMBERS = 1024  # that are run at once
_STREAM = 2**44  # sets the plan's random numbers apart from all others


class Linearised(NamedTuple):
    """The targets and then the candidates, about one draw.

    Attributes:
        values: Theirs (rows,) at the draw.
        root: The matrix (rows, k) whose product with its transpose is their covariance.
        noise: The variance (candidates,) of each measurement, as Fisher's information has it.
        bounds: The rows (b, k) of the priors that stand for bounds, each in units of its SD.
    """

    values: Floats
    root: Floats
    noise: Floats
    bounds: Floats


class Rows:
    """Reads the targets, the candidates' levels, and the formulas of their noise."""

    def __init__(self, question: Question) -> None:
        self._question = question
        self.targets = len(question.outcomes)
        counts = [len(each.times) for each in question.candidates]
        self.candidates = sum(counts)
        owners = np.repeat([each.group for each in question.candidates], counts)
        self._groups = np.r_[[outcome.group for outcome in question.outcomes], owners, owners]
        self.groups: list[int] = np.unique(self._groups).tolist()

    def of_group(self, group: int, courses: Courses) -> Floats:
        """Return one group's part of the rows."""
        question = self._question
        names = [outcome.name for outcome in question.outcomes if outcome.group == group]
        levels = []
        formulas = []
        for each in question.candidates:
            if each.group == group:
                level, formula = courses.reports(courses.scenario.series(each.series), each.times)
                levels.append(level)
                formulas.append(np.zeros(level.shape) if formula is None else formula)
        return np.vstack([courses.outcomes(question, names), *levels, *formulas])

    def joined(self, parts: Sequence[Floats]) -> tuple[Floats, Floats]:
        """Return the targets with the levels, and the formulas, from the `groups`' parts."""
        rows = np.empty((len(self._groups), parts[0].shape[1]))
        for group, part in zip(self.groups, parts, strict=True):
            rows[self._groups == group] = part
        return rows[: -self.candidates], rows[-self.candidates :]

    def noise(self, levels: Floats, formulas: Floats) -> Floats:
        """Return the reciprocal of each candidate's information, at one member's values.

        Where the noise grows with the level, its size is information on the level too. A level that
        the noise cannot have gives none.
        """
        baseline = self._question.scenarios[0]
        parts = zip(self._by_option(levels), self._by_option(formulas), strict=True)
        variances = []
        for each, (level, formula) in zip(self._question.candidates, parts, strict=True):
            series = replace(baseline.series(each.series), is_least_squares=False)
            rows = Observations.blank(len(level), value=level, trials=float(series.trials))
            likelihood = Likelihood(series, rows)
            reading = Reading(level, None if series.formula is None else formula)
            information = likelihood.information(reading)
            if likelihood.scale_follows_path:
                by_scale = likelihood.family.scale_information(level, likelihood.scale(reading))
                growth = likelihood.log_scale_gradient(reading)[0]
                information = information + by_scale * growth**2
            variances.append(np.where(_overshoot(series, level) > 0, np.inf, 1 / information))
        return np.concatenate(variances)

    def refuse_impossible(self, values: Floats) -> None:
        """Refuse a candidate whose noise cannot have its level, in most of some draws (rows, D)."""
        baseline = self._question.scenarios[0]
        parts = self._by_option(np.median(values[self.targets :], axis=1))
        for each, level in zip(self._question.candidates, parts, strict=True):
            series = baseline.series(each.series)
            for row in np.flatnonzero(_overshoot(series, level) > _CLEARLY * np.abs(level).max()):
                time = baseline.problem.timeline.label(each.times[row])
                value = level[row] / float(series.trials)
                raise InputError(
                    f"[options] {each.label}: is {value:.3g} at {time}, which {series.family.name} "
                    "noise cannot have. Change its of, its noise or its times."
                )

    def _by_option(self, rows: Floats) -> list[Floats]:
        return np.split(rows, np.cumsum([len(x.times) for x in self._question.candidates])[:-1])


def _overshoot(series: Measurement, level: Floats) -> Floats:
    """Return how far each level lies beyond those that a series' noise can have."""
    low = 0 if series.family.positive or series.family.has_trials else -np.inf
    high = float(series.trials) if series.family.has_trials else np.inf
    return np.maximum(low - level, level - high)


class ExactLineariser:
    """Linearises exact equations about a draw of one of some `basins`.

    The draws are by randomised maximum likelihood, and so scatter as fits of new data would.
    """

    def __init__(self, fit: ExactFit, basins: Sequence[Basin], question: Question) -> None:
        self._fit = fit
        self._basins = basins
        self._samplers = [ModeSampler(fit.problem, basin) for basin in basins]
        self._runs = ExactRuns(fit, question)
        self._rows = Rows(question)
        self._parts = 2 if fit.problem.model.is_continuous else 1
        lowest = basins[0].rung
        self._posterior: Posterior = Shooting.of(fit.problem)
        if fit.anchored_at:
            self._posterior = posterior_in(lowest.form, fit.problem, fit.anchored_at)

    def at_minimum(self, basin: Basin) -> Floats:
        """Return the values of the targets and the candidates at a basin's minimum."""
        return self._at(basin.rung, np.zeros(self._runs.deviate_count))[0]

    def __call__(self, job: tuple[int, int], tick: Tick) -> Linearised | None:
        """Take a basin's number and a draw's, and return None if the draw fails.

        Draws 2 i and 2 i + 1 are antithetic.
        """
        minimum, number = job
        seed = self._fit.problem.ladder.seed
        random = np.random.default_rng([seed, _STREAM, minimum, number // 2])
        sign = -1 if number % 2 else 1
        try:
            rung = self._samplers[minimum].draw(random, tick, sign)
            deviates = sign * random.standard_normal(self._runs.deviate_count)
            found = self._about(rung, self._basins[minimum].undetermined, deviates, tick)
        except (ArithmeticError, np.linalg.LinAlgError):
            return None
        return found if all(np.isfinite(part).all() for part in found[:2]) else None

    def _about(self, rung: Rung, undetermined: Indices, deviates: Floats, tick: Tick) -> Linearised:
        layout = self._posterior.layout
        places, inverse, bounds = self._root(rung, undetermined)
        reach = _STEP * np.abs(inverse).max(axis=1, initial=0)
        margins = np.minimum(reach, layout.range[places] / 2)
        z = rung.z.copy()
        z[places] = z[places].clip(layout.lower[places] + margins, layout.upper[places] - margins)
        if (z != rung.z).any():  # On a thin ridge, directions hold only where they are found.
            places, inverse, bounds = self._root(replace(rung, z=z), undetermined)
        count = len(places) + len(deviates)
        moves = _STEP * np.pad(inverse, ((0, 0), (0, len(deviates))))
        walks = _STEP * np.eye(count)[len(places) :]

        sides = []
        for first in range(0, count, _MEMBERS // 2):
            tick()
            chosen = slice(first, first + _MEMBERS // 2)
            vectors = np.tile(z[:, None], 2 * moves[:, chosen].shape[1] + 1)
            vectors[places] += _to_both_sides(moves[:, chosen])
            variances = np.tile(np.c_[[*rung.variances]], vectors.shape[1])
            futures = deviates[:, None] + _to_both_sides(walks[:, chosen])
            rows, _ = self._read(RunDraws(vectors, variances, futures))
            sides.append(_slopes(rows, self._rows.targets))
        values, formulas = self._at(rung, deviates)  # since even so small a margin leaves the ridge
        return Linearised(
            values=values,
            root=np.hstack(sides),
            noise=self._rows.noise(values[self._rows.targets :], formulas),
            bounds=np.pad(bounds, ((0, 0), (0, len(deviates)))),
        )

    def _root(self, rung: Rung, undetermined: Indices) -> tuple[Indices, Floats, Floats]:
        """Return the free places, R⁻¹ for those, and the rows of the priors for their bounds."""
        posterior = self._posterior.with_variances(rung.variances)
        layout = posterior.layout
        if isinstance(posterior, Shooting):
            run = posterior.runs.whole_run(rung.z, posterior.runs.fine)
            places = layout.deciding
            jacobian = posterior.jacobian(posterior.with_gaussian_about(run).at_states(run))
        else:
            places = np.flatnonzero(layout.free)
            at = posterior.with_gaussian_about(rung.z).linearise(rung.z)
            jacobian = at.jacobian[:, places].toarray()
        held = np.isin(np.arange(layout.size), undetermined)
        priors = matching_moment(layout, rung.z, held)[places]
        faint = _FAINT * np.isin(places, layout.deciding)
        rows = np.diag(np.hypot(priors, faint) / layout.range[places])
        inverse = dtrtri(qr(np.vstack([jacobian, rows]), mode="raw")[1])[0]
        bounds = (priors / layout.range[places])[priors > 0, None] * inverse[priors > 0]
        return places, inverse, bounds

    def _at(self, rung: Rung, deviates: Floats) -> tuple[Floats, Floats]:
        draw = RunDraws(rung.z[:, None], np.c_[[*rung.variances]], deviates[:, None])
        rows, formulas = self._read(draw)
        return rows[:, 0], formulas[:, 0]

    def _read(self, draws: RunDraws) -> tuple[Floats, Floats]:
        parts = []
        for group in self._rows.groups:
            reader = partial(self._rows.of_group, group)
            parts.append(self._runs.groups[group].read(draws, self._parts, reader)[0])
        return self._rows.joined(parts)


def _to_both_sides(moves: Floats) -> Floats:
    """Return a column of zeros, and then each column with its negative."""
    pairs = np.stack([moves, -moves], axis=2).reshape(len(moves), 2 * moves.shape[1])
    return np.pad(pairs, ((0, 0), (1, 0)))


def _slopes(rows: Floats, targets: int) -> Floats:
    """Return the derivatives from runs `_to_both_sides`. A jump in a target is no slope."""
    ahead = rows[:, 1::2] - rows[:, :1]
    behind = rows[:, :1] - rows[:, 2::2]
    jumps = np.abs(ahead - behind) > np.abs(ahead + behind) / 2
    jumps[targets:] = False
    gentler = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
    return np.where(jumps, gentler, (ahead + behind) / 2) / _STEP


class RandomRows:
    """Draws a random model's targets and candidates, with the noise that each member would have."""

    def __init__(self, problem: Problem, fit: RandomFit, question: Question) -> None:
        self._seed = problem.ladder.seed
        self._baseline = question.scenarios[0]
        self._runs = RandomRuns(problem, fit, question)
        self._rows = Rows(question)

    def __call__(self, task: int, tick: Tick) -> tuple[Floats, Floats, Indices]:
        """Return the rows (rows, m), the variances (candidates, m), and each member's unit."""
        random = np.random.default_rng([self._seed, _STREAM, task])
        units, pairs = self._runs.run(self._baseline, task, random, tick)
        parts = [self._rows.of_group(group, pairs[group].baseline) for group in self._rows.groups]
        rows, formulas = self._rows.joined(parts)
        members = zip(rows[self._rows.targets :].T, formulas.T, strict=True)
        return rows, np.transpose([self._rows.noise(*member) for member in members]), units
