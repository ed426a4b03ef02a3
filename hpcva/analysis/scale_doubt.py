"""How well the estimated scales are known, and what that adds to every other interval."""

from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

from hpcva.action.action import Action
from hpcva.action.marginal import Marginal, evidence_gradient
from hpcva.arrays import Floats

_STEP = 0.02  # of a scale's logarithm
_WIDEST = 1.0  # the SD of a logarithm, beyond which a first-order account overstates its effects


class ScaleDoubt:
    """Each scale is changed a little in turn. The path follows, and so does its spread.

    `spread` gives the SDs of some quantities, for the action as it then is: frozen about z.
    """

    def __init__(
        self, action: Action, z: Floats, stiffness: float, spread: Callable[[], Floats]
    ) -> None:
        values, count = np.array(action.problem.scale_values), len(action.problem.scale_values)
        sd, here = spread(), Marginal(action, z, stiffness)
        gradient, pull = here.gradient(), evidence_gradient(action, here.at)
        self.moves, self._growth = np.empty((count, len(z))), np.empty((count, len(sd)))
        hessian = np.empty((count, count))
        for index, step in enumerate(_STEP * np.eye(count)):
            action.rescale((values * np.exp(step)).tolist())
            move = here.response(evidence_gradient(action, action.linearise(z, stiffness)) - pull)
            there = Marginal(action, action.layout.inside(z + move, 0), stiffness)
            self.moves[index], hessian[index] = move / _STEP, (there.gradient() - gradient) / _STEP
            with np.errstate(all="ignore"):
                self._growth[index] = (
                    np.nan_to_num(np.log(spread() / sd), posinf=0, neginf=0) / _STEP
                )
        action.rescale(values.tolist())
        curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
        self.sd = np.linalg.norm(axes / np.sqrt(np.maximum(curvatures, 0.01)), axis=1)
        self.root = axes / np.sqrt(np.maximum(curvatures, _WIDEST**-2))  # of their covariance

    def reach(self, share: Floats) -> Floats:
        """How many SDs a 95% interval reaches, where this `share` of each variance is the spread's.

        It is Student's quantile, with Satterthwaite's degrees of freedom.
        """
        variance = np.square(self.root.T @ self._growth * share).sum(
            axis=0
        )  # of the SD's logarithm
        return stdtrit(np.clip(0.5 / np.maximum(variance, 1e-12), 1, 1e9), 0.975)
