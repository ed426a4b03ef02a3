"""Every number that steers the search, each with its reason.

None of them changes the posterior, only which of its minima are found and at what cost. They were
set by trial on the battery and on the PEtab problems. To study one, pass `Annealer` a changed copy:

    Annealer(problem, replace(TUNING, mirrors=None))

A *height* counts doublings of R_f above its natural value, and a *doubling* counts them from β = 0.
A *tolerance* is the change in the action that the solvers neglect, which is mostly 0.001.
"""

import enum
import math
from dataclasses import dataclass
from typing import NamedTuple

from hpcva.simulate.simulator import Accuracy
from hpcva.solvers.levenberg_marquardt import Termination


class StartKind(enum.Enum):
    """How a path's first point is made. The values are stored."""

    UNIFORM = "uniform"  # every entry on its own, anywhere in its span
    AT_DATA = "at data"  # measured states at their data, and all else a random constant
    SIMULATED = "simulated"  # the run from random values that is nearest to the data
    DIRECT = "direct"  # a direct fit from such a run


class StartRecipe(NamedTuple):
    """How one path begins.

    Attributes:
        kind: How its first point is made.
        height: Where it enters the ladder. With 0, that is at the foot.
        runs: How many random runs are tried, of which the nearest to the data is kept.
        shares: The shares of the data, always the earliest, that are fitted in turn.
        logarithmic: Whether positive series are meanwhile compared on a log scale.
        side: Which of two mirror images it ends at, 1 or −1. With 0 it looks for none.
    """

    kind: StartKind
    height: int = 0
    runs: int = 0
    shares: tuple[float, ...] = (1.0,)
    logarithmic: bool = False
    side: int = 0


class Crowding(NamedTuple):
    """How far the values of one random start crowd together, in case their bounds are loose."""

    decades: int  # toward zero, on a linear scale
    middle: float  # the share of its range, about the middle, that a logarithm is drawn from


# Growing shares keep an oscillation in phase. The longer the record, the more of them it needs.
_THREE_SHARES = (0.3, 0.6, 1)
_THREE_EARLY_SHARES = (0.2, 0.45, 1)
_FOUR_SHARES = (0.15, 0.3, 0.6, 1)
_SIX_SHARES = (0.12, 0.2, 0.3, 0.45, 0.65, 1)


def _growing(first: float) -> tuple[float, ...]:
    """Return shares from the `first` to 1, of which each is a quarter more than the one before."""
    count = round(math.log(1 / first, 1.25))
    return tuple(first ** (1 - k / count) for k in range(count + 1))


@dataclass(frozen=True)
class StartTuning:
    """Where paths begin."""

    # The first four are of four kinds, and the second and third look for both mirror images, so
    # that even a short search is varied. The heights span chaos (low) and fast growth (high).
    varied: tuple[StartRecipe, ...] = (
        StartRecipe(StartKind.UNIFORM),
        StartRecipe(
            StartKind.DIRECT,
            height=16,
            runs=8,
            shares=_THREE_EARLY_SHARES,
            logarithmic=True,
            side=1,
        ),
        StartRecipe(StartKind.AT_DATA, height=6, side=-1),
        StartRecipe(StartKind.SIMULATED, height=20, runs=16, shares=(0.4,), logarithmic=True),
        StartRecipe(StartKind.DIRECT, height=10, runs=16, shares=_FOUR_SHARES, side=-1),
        StartRecipe(StartKind.AT_DATA, height=10),
        StartRecipe(StartKind.DIRECT, height=20, runs=32, shares=_THREE_SHARES, logarithmic=True),
        StartRecipe(StartKind.UNIFORM, height=12),
        StartRecipe(StartKind.DIRECT, height=8, runs=64, shares=_THREE_SHARES),
        StartRecipe(StartKind.DIRECT, height=10, runs=16, shares=_SIX_SHARES),
    )
    # These serve wide bounds, where a start misses by decades, so most use the log scale.
    direct: tuple[StartRecipe, ...] = (
        StartRecipe(StartKind.DIRECT, runs=8, shares=_THREE_SHARES, logarithmic=True),
        StartRecipe(StartKind.DIRECT, runs=8, shares=_THREE_EARLY_SHARES, logarithmic=True, side=1),
        StartRecipe(StartKind.DIRECT, runs=1, shares=_THREE_SHARES, logarithmic=True),
        StartRecipe(StartKind.DIRECT, runs=16, shares=_FOUR_SHARES, side=-1),
        StartRecipe(StartKind.DIRECT, runs=16, shares=_SIX_SHARES, logarithmic=True),
    )
    # A hybrid model's path jumps, which a ladder seldom mends. Its direct fits take in a few
    # samples at a time. Their first shares suit records of a few crossings, and of hundreds.
    hybrid: tuple[StartRecipe, ...] = (
        StartRecipe(StartKind.DIRECT, height=10, runs=32, shares=_growing(0.1)),
        StartRecipe(StartKind.DIRECT, height=10, runs=16, shares=_growing(0.03), side=1),
        StartRecipe(StartKind.DIRECT, height=16, runs=16, shares=_growing(0.1), logarithmic=True),
        StartRecipe(StartKind.DIRECT, height=10, runs=64, shares=_growing(0.3), side=-1),
        StartRecipe(StartKind.AT_DATA, height=6),
        StartRecipe(StartKind.DIRECT, height=10, runs=8, shares=_growing(0.01)),
        StartRecipe(StartKind.DIRECT, height=20, runs=64, shares=_growing(0.2), logarithmic=True),
    )
    # A delay's memory has many states, which make a ladder ten times as slow as a direct fit. One
    # path in ten still climbs it, for chaos. The others differ in how early their first share
    # ends, since a delay that is wrong by a whole period of the data is a minimum too.
    delayed: tuple[StartRecipe, ...] = (
        StartRecipe(StartKind.DIRECT, height=10, runs=32, shares=_SIX_SHARES),
        StartRecipe(
            StartKind.DIRECT,
            height=16,
            runs=16,
            shares=_THREE_EARLY_SHARES,
            logarithmic=True,
            side=1,
        ),
        StartRecipe(StartKind.DIRECT, height=10, runs=16, shares=_FOUR_SHARES, side=-1),
        StartRecipe(StartKind.DIRECT, height=20, runs=32, shares=_THREE_SHARES, logarithmic=True),
        StartRecipe(StartKind.DIRECT, height=10, runs=16, shares=_growing(0.05)),
        StartRecipe(StartKind.DIRECT, height=8, runs=64, shares=_THREE_SHARES),
        StartRecipe(StartKind.DIRECT, height=16, runs=8, shares=_SIX_SHARES, logarithmic=True),
        StartRecipe(StartKind.DIRECT, height=10, runs=64),
        StartRecipe(StartKind.DIRECT, height=10, runs=4, shares=_THREE_SHARES),
        StartRecipe(StartKind.AT_DATA, height=6),
    )
    # Where a model `outgrows_ladder`, a direct fit takes a quarter of a ladder's iterations. All
    # its places must end in the right basin, and on a log scale most do.
    mostly_direct: tuple[StartRecipe, ...] = (
        StartRecipe(StartKind.DIRECT, height=16, runs=8, shares=_THREE_SHARES, logarithmic=True),
        StartRecipe(StartKind.DIRECT, height=16, runs=4, shares=(0.5, 1), logarithmic=True),
        StartRecipe(StartKind.DIRECT, height=10, runs=8, shares=_FOUR_SHARES),
        StartRecipe(StartKind.AT_DATA, height=10),
        StartRecipe(StartKind.DIRECT, height=20, runs=2, logarithmic=True),
    )
    many_states: int = 30  # from here a rung's cubic cost outweighs that of a direct fit's step
    # Each start takes one of these, since nothing says how loose the bounds are.
    crowdings: tuple[Crowding, ...] = (
        Crowding(decades=0, middle=1),
        Crowding(decades=1, middle=0.5),
        Crowding(decades=2, middle=0.5),
        Crowding(decades=3, middle=0.25),
        Crowding(decades=5, middle=0.25),
    )
    state_crowding_chance: float = 0.5  # a state's span already follows from the data
    unknown_crowding_chance: float = 0.85  # an unknown's span is its bounds, which are often loose
    direct_attempts: int = 5  # a path of direct fits has no ladder to fall back on
    escape_gain: float = 0.1  # an escape move that gains less has left the others nothing new
    run_budget: int = 200_000  # entries in all the runs of one start, so large models try fewer
    draws_per_run: int = 2  # half of the random runs may blow up
    spare_draws: int = 8  # so that a start which wants one run still finds it
    completions: int = 8  # random values for what a guess leaves out: few, as the rest is known
    firm_height: int = 16  # from here a path stays in the basin of its start


@dataclass(frozen=True)
class ClimbTuning:
    """How the rungs of the ladder are solved."""

    short_climb: int = (
        8  # rungs: from so far below, a path is loose enough to move but not to stray
    )
    long_stride: int = 4  # rungs in one step of a short climb whose start is nearly right
    extrapolation_to_boundary: float = 0.7  # of the way: a start on a bound is slow to leave it


@dataclass(frozen=True)
class KinkTuning:
    """When an unknown switch time is held at a point of the mesh."""

    brief_iterations: int = 15  # a warm solve that needs more is probably zigzagging
    patient_iterations: int = 60  # a cold solve needs more, and so does one that was on no kink
    near: float = 0.05  # of a step: a zigzag stays this close to its kink
    offset: float = 1e-7  # of a step: enough to keep a time on its own side of a sample


@dataclass(frozen=True)
class ShootingTuning:
    """Which problems direct fits can afford. Their Jacobians are dense."""

    quick_unknowns: int = 60  # for one group's run: up to here a fit costs less than a climb
    possible_unknowns: int = 600  # up to here it is still worth it as a last resort
    most_sensitivities: int = 20_000_000  # 160 MB


_BRIEF = Termination(
    window=4,  # it only has to find the basin
    absolute=0.1,  # about the error of a rough run
    relative=0.01,  # far from the data, only large gains matter
    max_trials=80,  # another start is a better use of more
    max_radius=8.0,  # a factor of 3,000 in one step, beyond which runs mostly blow up
)
_THOROUGH = Termination(
    window=10,  # an ill-conditioned model may gain little for several steps, and then much
    absolute=0.02,  # well below the 0.1 by which minima are told apart
    max_trials=400,  # enough to follow a long valley
    max_radius=_BRIEF.max_radius,
)
_THOROUGH_ACCURACY = Accuracy(1e-5, 2000)  # a tenth of a rough run's error, for twice its steps


@dataclass(frozen=True)
class CoarseTuning:
    """How closely a rough direct fit is solved."""

    brief: Termination = _BRIEF
    thorough: Termination = _THOROUGH
    thorough_accuracy: Accuracy = _THOROUGH_ACCURACY
    range_per_least_size: float = 10  # an unknown near zero takes steps of a tenth of its range
    shift_share: float = 1e-9  # of a range: below it, steps by factors give way to steps by sums
    visible_error: float = 0.05  # of the integrator, in the value: half of what tells minima apart
    tightening: float = 30  # of its tolerance in one round, which about doubles the steps
    negative_sigmas: float = 4  # a report so far below zero is no noise about a positive value


@dataclass(frozen=True)
class FinishTuning:
    """When a path's model holds, and when the integrator is asked."""

    least_doublings: int = 30  # lower down, a path can look level and yet rise later
    exhausted_height: int = 44  # from here rounding may spoil the steps
    interval: int = 5  # doublings between two attempts to finish, each of which costs a fit
    level_tolerances: float = 50  # a model error below this leaves little for the action to rise
    level_share: float = 1e-3  # of the action: the same, where the fit is poor
    level_growth: float = 1.1  # of the model error in a rung: a plateau's falls, but for rounding
    rounding_error: float = 1e-9  # a model error below this grows with R_f for no other reason
    ending_tolerances: float = 10  # a model error below this is not worth more rungs
    run_tolerances: float = 50  # a run bears out a path if it is at most so much higher
    mesh_bias: float = 0.1  # SDs, by which the steps' errors may move an estimate unnoticed
    astray_error: float = 0.01  # of a state's size in a step: a departure that no chaos explains
    basin_factor: float = (
        1.5  # a direct fit in a path's own basin has at most this times its action
    )
    basin_increment: float = 10  # and this more, since a coarse mesh can flatter a small action
    lost_factor: float = 3  # times that: a run that is higher has lost the data, as in chaos
    run_model_share: float = 0.05  # of the action: with more model error, a path is unlike any run


@dataclass(frozen=True)
class RefinementTuning:
    """How the true likelihood and the variance parameters are fitted."""

    iterations_per_round: int = 4  # about what one costs, so that max_iterations limits them too
    fewest_rounds: int = 10  # whatever that limit is
    fixed_path_rounds: int = 5  # with the path held still, the updates converge at once
    settled_gain: float = 1e-3  # in the log marginal likelihood: a thirtieth of an SD
    setbacks: int = 4  # rounds that get nowhere: secant steps that converge overshoot once or twice
    last_setbacks: int = 10  # the same once priors widen nothing, after which the fit has stalled
    idle_slope: float = 0.05  # of the log likelihood by a logarithm: a tenth of a prior's pull
    held_model_error: float = 0.05  # below it, a higher R_f would not change the score
    largest_precision_rise: float = 64  # a warm start survives so much
    on_bound: float = 1e-6  # of a range: about where the barrier leaves an unknown that is held
    off_bound: float = 1e-4  # of a range: from here a solver's first steps are long enough
    least_dispersion: float = 1e-9  # of its range: as good as Poisson
    largest_dispersion: float = 0.5  # of its range: the solver can go on from there
    dispersion_trials: int = 18  # two to a decade
    # These limit the secant steps in the variances' logarithms.
    shortest_stretch: float = 0.2  # a noisy secant must not stop a step
    longest_stretch: float = 8  # nor fling it
    diverging_stretch: float = 2  # steps that grow have no end to aim at
    longest_step: float = 4.0  # further out, the leverages that are held still mislead
    limit_growth: float = 1.3  # slower than a turn shrinks the limit, so that oscillation dies out
    deepest_cut: float = 4  # a turn halves the last move, or the limit over this if that is more


@dataclass(frozen=True)
class RankingTuning:
    """When the ends of two paths count as one minimum."""

    most_minima: int = 20  # that a search keeps: all of them with the default number of paths
    same_place: float = 1e-4  # of a value's size: about as closely as two solves agree
    least_size: float = 1e-6  # of its range, so that values at zero can agree
    same_merit: float = 0.01  # a difference that no comparison of minima would notice
    as_low: float = 0.1  # an end within this of the best confirms it, even along a flat valley


@dataclass(frozen=True)
class HopTuning:
    """How an unknown switch time is carried past the samples."""

    interval: int = 8  # doublings between two rounds of hops, each of which costs short climbs
    scan_doublings: int = 16  # by here the model is firm enough for a wrong time to show
    scan_shares: tuple[float, ...] = (0.13, 0.38, 0.63, 0.88)  # of its range, and off round times
    most_hops: int = 8  # in one direction: doubling each time, they can cross 255 gaps
    least_depth: float = 0.05  # of a gap: a hop lands clear of the kink that it has crossed
    gain_tolerances: float = 10  # a smaller gain may be the same minimum, solved more closely


@dataclass(frozen=True)
class MirrorTuning:
    """How a direct fit looks for its mirror images."""

    images: int = 8  # all of them for three unknowns; beyond that, paths try different ones
    apart: float = 0.05  # of its size: an unknown that differs by less has slid back
    rough_factor: float = 1.1  # a rough fit is worth finishing below this times the action,
    rough_increment: float = 1  # and this more, since it is stopped early
    as_low: float = 0.1  # a true image is exactly as low, but for the solver's error


@dataclass(frozen=True)
class RedrawTuning:
    """How a path of direct fits draws anew what the data leave open."""

    most_tries: int = 12  # each costs as much as a start
    tries_in_vain: int = 3  # in a row, after which a new start is the better bet
    gain: float = 0.1  # less may be the same minimum
    # Whether a try begins on a log scale, by turns. That scale brings a far start near, but it has
    # minima of its own, and can lead every try back to the same one.
    logarithmic: tuple[bool, ...] = (True, False)
    prior_sd: float = 5  # in the fit's coordinates, which for most unknowns are logarithms
    open_sd: float = 2.0  # a factor of seven either way: the data say little of such an unknown
    open_chance: float = 0.65  # most are drawn anew, in the hope that they come to matter
    determined_chance: float = 0.1  # and a few others, which may be making up for them


@dataclass(frozen=True)
class ModuleTuning:
    """How a path of direct fits draws anew the unknowns that bear on a part of the data alone."""

    most_tries: int = 12  # each costs about as much as a start
    tries_in_vain: int = 3  # in a row: by then few modules are left that a start would improve
    gain: float = 0.1  # less may be the same minimum
    module_gain: float = 0.02  # what a thorough fit neglects; many modules' small gains add up
    chance: float = 0.65  # of each unknown, so that a try keeps some of what was found
    logarithmic: tuple[bool, ...] = RedrawTuning.logarithmic


@dataclass(frozen=True)
class CrossingTuning:
    """How a hybrid model's first fits look for the unknowns that act only after a crossing."""

    open_sigmas: float = 3  # an unknown whose whole range moves the fit by fewer is still open
    outliers: float = 4  # sigmas: beyond what noise gives, and well below a jump that matters
    draws: int = 24  # enough for some to put a crossing between the right two samples
    fitted: int = 2  # of those: the best may merely put off its crossing


@dataclass(frozen=True)
class RegroupTuning:
    """How the groups of a direct fit try other values."""

    most_tries: int = 12  # which bounds the cost at that of about two dozen rough fits
    tries_in_vain: int = 4  # in a row: two of each kind
    runs: int = 8  # for a random try, as for the cheapest start
    gain: float = 0.5  # less may be the roughness of the fits
    margin: float = 3.0  # by which the new end must be lower, so that no rival minimum is hidden


@dataclass(frozen=True)
class GuessTuning:
    """How the first path is compared with a fit from the user's guess."""

    margin: float = 0.1  # by which that fit must be lower, or else it may be the same minimum


@dataclass(frozen=True)
class Tuning:
    """All the tuning values of the search. A group that may be None is then switched off."""

    starts: StartTuning = StartTuning()
    climb: ClimbTuning = ClimbTuning()
    shooting: ShootingTuning = ShootingTuning()
    coarse: CoarseTuning = CoarseTuning()
    crossings: CrossingTuning = CrossingTuning()
    finish: FinishTuning = FinishTuning()
    refinement: RefinementTuning = RefinementTuning()
    ranking: RankingTuning = RankingTuning()

    kinks: KinkTuning | None = KinkTuning()
    hops: HopTuning | None = HopTuning()
    mirrors: MirrorTuning | None = MirrorTuning()
    redraws: RedrawTuning | None = RedrawTuning()
    modules: ModuleTuning | None = ModuleTuning()
    regrouping: RegroupTuning | None = RegroupTuning()
    guesses: GuessTuning | None = GuessTuning()

    bound_margin: float = 1e-9  # of a range: an interior-point solver cannot start on a bound
    switch_newton_steps: int = 5  # to move a switch: one if its time is linear in the unknown


TUNING = Tuning()
