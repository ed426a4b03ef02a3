"""The refinement stage: from a minimum of the Gaussian surrogate to one of the problem itself.

The path and the variance parameters θ take turns. The path minimises the action at the present θ,
and then a `VarianceUpdate` raises the marginal likelihood about that path.
"""

from dataclasses import replace

import numpy as np

from hpcva.arrays import Floats
from hpcva.libraries.blas import dense_algebra
from hpcva.posterior.forms import Form
from hpcva.posterior.marginal import Marginal
from hpcva.posterior.posterior import Posterior
from hpcva.posterior.shooting import Shooting
from hpcva.posterior.variance_update import VarianceUpdate
from hpcva.problem.ladder import OPEN_LIMIT
from hpcva.problem.problem import Problem
from hpcva.search.climber import Climber, Climbers
from hpcva.search.local_fit import coarse_fit_for
from hpcva.search.rung import Rung
from hpcva.search.shooting import SingleShooting, ignoring_failed_fits
from hpcva.search.tuning import TUNING, RefinementTuning, Tuning
from hpcva.solvers.protocol import Status, Tick, final_barrier


class Refiner:
    """Refines the ends of one problem's paths, in whichever form each has."""

    def __init__(self, problem: Problem, tuning: Tuning = TUNING) -> None:
        self._problem = problem
        self._tuning = tuning.refinement
        self._climbers = Climbers(problem, tuning)
        self._coarse = coarse_fit_for(problem, tuning.coarse)

    def refine(self, rung: Rung, tick: Tick) -> Rung:
        """Return the problem's own minimum near a rung, with its variances and its score.

        The result keeps the action that the rung had on the ladder.
        """
        refined = replace(rung, variances=self._problem.variance_starts)
        refined = replace(refined, z=self._fit_sigma_formulas(refined, tick))
        refined = replace(refined, z=self._scan_dispersions(refined))
        refined = self._solve_path(refined, tick)
        with dense_algebra():
            if refined.variances:
                refined = self._estimate_variances(refined, tick)
            score = self._marginal(refined).score
        if not np.isfinite(score):
            raise FloatingPointError("the likelihood is not finite")
        return replace(
            refined,
            action=rung.action,
            measurement_error=rung.measurement_error,
            model_error=rung.model_error,
            finished=rung.finished,
            score=score,
        )

    def with_fitted_variances(self, rung: Rung) -> Rung:
        """Return a rung with the variances that suit its path as it stands, and a score of 0."""
        rung = replace(rung, variances=self._problem.variance_starts, score=0.0)
        if rung.variances:
            for _ in range(self._tuning.fixed_path_rounds):
                logs = VarianceUpdate(self._marginal(rung)).improved()
                rung = replace(rung, variances=tuple(np.exp(logs)))
        return rung

    def _fit_sigma_formulas(self, rung: Rung, tick: Tick) -> Floats:
        """Return a start with any sigma's formula fitted: the surrogate left it anywhere."""
        if any(measurement.formula is not None for measurement in self._problem.measurements):
            with ignoring_failed_fits():
                if rung.form is Form.SHOOTING:
                    return self._coarse.sharpen(self._coarse.fit_thoroughly(rung.z, tick), tick).z
                return self._coarse.fit_at_states(self._off_bounds(rung), tick)
        return self._off_bounds(rung)

    def _off_bounds(self, rung: Rung) -> Floats:
        """Move static unknowns off the bounds that held them in the surrogate, and may not now."""
        layout = self._posterior(rung).layout
        z = rung.z.copy()
        on_bound = layout.inside(z, self._tuning.on_bound) != z
        places = layout.static[on_bound[layout.static]]
        z[places] = layout.inside(z, self._tuning.off_bound)[places]
        return z

    def _scan_dispersions(self, rung: Rung) -> Floats:
        """Put each unknown of a count's dispersion at the best of values that span its range.

        From too high a value, one step can reach a dispersion of zero, which has no slope.
        """
        tuning = self._tuning
        shares = np.geomspace(
            tuning.least_dispersion, tuning.largest_dispersion, tuning.dispersion_trials
        )
        posterior = self._posterior(rung)
        layout = posterior.layout
        z = rung.z
        counts = [series for series in self._problem.measurements if series.family.discrete]
        names = self._problem.noise_only_unknowns(counts)
        for family in self._problem.model.indexing.by_family(names):
            places = layout.positions(family, layout.nodes.first).ravel()
            trials = np.tile(z, (len(shares) + 1, 1))
            trials[1:, places] = layout.lower[places] + np.outer(shares, layout.range[places])
            costs = [posterior.evaluate(trial).cost for trial in trials]
            z = trials[np.nan_to_num(costs, nan=np.inf).argmin()]
        return z

    def _estimate_variances(self, rung: Rung, tick: Tick) -> Rung:
        """Update the variances and the path in turn, until no update would gain much.

        Along a flat valley there may be no fixed point. The path slides to where the widest spread
        takes up all the variation, so the data narrow that spread, while its prior widens the one
        that is left idle. Rounds that go in circles therefore begin again from their best, and a
        variance then rises only where the data ask for it.
        """
        rung, circling = self._take_turns(rung, tick, priors_may_widen=True)
        if circling:
            rung, circling = self._take_turns(rung, tick, priors_may_widen=False)
        return replace(rung, status=Status.STALLED) if circling else rung

    def _take_turns(self, rung: Rung, tick: Tick, priors_may_widen: bool) -> tuple[Rung, bool]:
        """Return where the rounds end, or else their best rung, and whether they go in circles."""
        tuning = self._tuning
        lowest, highest = np.log(self._problem.variance_limits)
        acceleration = SecantAcceleration(len(lowest), tuning)
        progress = _Progress(rung)
        patience = tuning.setbacks if priors_may_widen else tuning.last_setbacks
        rounds = self._problem.ladder.max_iterations // tuning.iterations_per_round
        for _ in range(max(rounds, tuning.fewest_rounds)):
            present = np.log(rung.variances)
            cost, gradient, plain_step = self._update(rung, priors_may_widen)
            logs = (present + acceleration.step(present, plain_step)).clip(lowest, highest)
            if (np.abs(gradient * (logs - present)) < tuning.settled_gain).all():
                return rung, False
            progress.add(rung, cost, np.abs(gradient * plain_step).max())
            if progress.setbacks == patience:
                return replace(progress.best, iterations=rung.iterations), True
            earlier_status = rung.status
            rung = self._solve_path(replace(rung, variances=tuple(np.exp(logs).tolist())), tick)
            if Status.CONVERGED not in (earlier_status, rung.status):
                return rung, False
        return replace(rung, status=Status.ITERATION_LIMIT), False

    def _update(self, rung: Rung, priors_may_widen: bool) -> tuple[float, Floats, Floats]:
        """Return a rung's `Marginal.cost`, its gradient by log θ, and the step to a better θ."""
        marginal = self._marginal(rung)
        update = VarianceUpdate(marginal)
        step = update.improved() - update.logs
        if not priors_may_widen:
            step[(step > 0) & (update.data_gradient() > -self._tuning.idle_slope)] = 0
        return marginal.cost, update.gradient(), step

    def _solve_path(self, rung: Rung, tick: Tick) -> Rung:
        """Return the minimum near a rung, at its variances."""
        posterior = self._posterior(rung)
        if isinstance(posterior, Shooting):
            solved = SingleShooting(posterior).finish(rung.z, tick)
        else:
            solved = self._solve_on_ladder(
                self._climbers[rung.form].with_posterior(posterior), rung, tick
            )
        return replace(solved, variances=rung.variances).after(rung)

    def _solve_on_ladder(self, climber: Climber, rung: Rung, tick: Tick) -> Rung:
        """Solve at a rung's R_f. Smaller variances may need a higher, which an open ladder has."""
        start = climber.layout.inside(rung.z, 0)
        index = climber.index_of(rung.model_precision)
        barrier = final_barrier(climber.posterior.evaluate(start).value)
        solved = climber.solve(index, start, barrier, tick)
        if solved.status is not Status.CONVERGED:
            solved = climber.settle_quickly(solved.z, index, tick).after(solved)
        while self._needs_firmer_model(solved):
            # The model error falls as 1 / R_f, and this aims at half of what is allowed.
            rise = solved.model_error / self._tuning.held_model_error * 2
            wanted = solved.model_precision * min(rise, self._tuning.largest_precision_rise)
            index = max(climber.index_of(wanted), solved.index + 1)
            solved = climber.solve(index, solved.z, barrier, tick).after(solved)
        return solved

    def _needs_firmer_model(self, rung: Rung) -> bool:
        may_rise = self._problem.ladder.open_ended and rung.model_precision < 2.0**OPEN_LIMIT
        loose = rung.model_error > self._tuning.held_model_error
        return may_rise and loose and rung.status is Status.CONVERGED

    def _marginal(self, rung: Rung) -> Marginal:
        return Marginal(self._posterior(rung), rung.z)

    def _posterior(self, rung: Rung) -> Posterior:
        """Return the posterior in a rung's form, at its model precision and its variances."""
        posterior = self._climbers.posterior(rung.form)
        return posterior.with_variances(rung.variances).with_precision(rung.model_precision)


class _Progress:
    """Whether rounds get anywhere, however slowly.

    Attributes:
        best: The rung with the highest marginal likelihood.
        setbacks: How many rounds have neither beaten it, nor come nearer to a fixed point than any.
    """

    def __init__(self, first: Rung) -> None:
        self.best = first
        self.setbacks = 0
        self._lowest_cost = np.inf
        self._least_gain = np.inf

    def add(self, rung: Rung, cost: float, gain: float) -> None:
        """Take in a round, with its `Marginal.cost` and the gain that its update promises."""
        firmer = rung.model_precision > self.best.model_precision  # so that costs do not compare
        if firmer or cost < self._lowest_cost:
            self.best = rung
            self._lowest_cost = cost
        elif gain >= self._least_gain:
            self.setbacks += 1
        self._least_gain = min(gain, self._least_gain)


class SecantAcceleration:
    """Speeds up a fixed-point iteration x ← x + d(x), by the secant method on each coordinate.

    This is the method of Wegstein (1958): the step is d (x − x₋) / (d₋ − d), where x₋ and d₋ are
    those of the round before. Each coordinate also has a limit on its step, which shrinks whenever
    d changes its sign.
    """

    def __init__(self, size: int, tuning: RefinementTuning) -> None:
        self._tuning = tuning
        self._limits = np.full(size, tuning.longest_step)
        self._previous: tuple[Floats, Floats] | None = None

    def step(self, x: Floats, plain_step: Floats) -> Floats:
        """Return the step to take from x, in place of the `plain_step` d(x)."""
        tuning = self._tuning
        previous = self._previous
        self._previous = x, plain_step
        if previous is None:
            return plain_step
        previous_x, previous_step = previous
        move = x - previous_x
        with np.errstate(all="ignore"):
            rate = np.where(move, (previous_step - plain_step) / move, 1)
            stretch = np.where(rate > 0, 1 / rate, tuning.diverging_stretch)
        step = plain_step * stretch.clip(tuning.shortest_stretch, tuning.longest_stretch)

        shrunk = np.maximum(np.abs(move), self._limits / tuning.deepest_cut) / 2
        grown = np.minimum(tuning.limit_growth * self._limits, tuning.longest_step)
        self._limits = np.where(plain_step * previous_step < 0, shrunk, grown)
        limits = np.minimum(self._limits, np.maximum(np.abs(plain_step), 1))
        return step.clip(-limits, limits)
