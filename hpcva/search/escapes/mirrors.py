"""Look for a second answer that fits as well: two unknowns swapped, or one with the other sign.

The flip-flop of absorption and elimination rates is the classic case. Starts may all favour one of
two such answers, and nothing at either shows the other.
"""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from hpcva.arrays import Floats
from hpcva.posterior.forms import Form
from hpcva.search.coarse_fit import CoarseShootingFit
from hpcva.search.misfit import ALL_DATA
from hpcva.search.rung import Rung
from hpcva.search.shooting import SingleShooting, fits_quickly, ignoring_failed_fits
from hpcva.search.starts import random_stream, recipe_of
from hpcva.search.tuning import Tuning
from hpcva.simulate.layout import Layout
from hpcva.solvers.protocol import Status, Tick


class Mirrors:
    """The `EscapeMove` from a direct fit to a mirror image that is as low.

    A path's recipe names its side, so that some paths keep the one answer and some the other. Side
    1 has the larger value of the first unknown in which they differ, and side −1 the smaller.
    """

    def __init__(self, coarse: CoarseShootingFit, shooting: SingleShooting, tuning: Tuning) -> None:
        assert tuning.mirrors is not None
        self._coarse = coarse
        self._shooting = shooting
        self._search_tuning = tuning
        self._tuning = tuning.mirrors

    def improve(self, rung: Rung, path: int | None, tick: Tick) -> Rung:
        """Return the first image that is as low and on the path's side, or else the rung."""
        if path is None or rung.form is not Form.SHOOTING or rung.status is not Status.CONVERGED:
            return rung
        layout = self._shooting.posterior.layout
        ladder = layout.problem.ladder
        side = recipe_of(layout.problem, path, self._search_tuning).side
        if not (side and fits_quickly(layout, self._search_tuning)):
            return rung
        images = mirror_images(layout, rung.z, random_stream(ladder, path))
        for image in islice(images, self._tuning.images):
            with ignoring_failed_fits():
                if fit := self._fit_image(rung, image, side, tick):
                    return fit.after(rung)
        return rung

    def _fit_image(self, rung: Rung, image: Floats, side: int, tick: Tick) -> Rung | None:
        """Fit the other unknowns to an image, and finish it if it promises to be as low."""
        tuning = self._tuning
        unchanged = (image == rung.z)[self._shooting.posterior.layout.deciding]
        rough = self._coarse.fit(image, ALL_DATA, tick, moving=unchanged)
        promising = rough.value < tuning.rough_factor * rung.action + tuning.rough_increment
        if not promising or self._side(rough.z, rung.z) != side:
            return None
        fit = self._shooting.finish(rough.z, tick)
        as_low = fit.action < rung.action + tuning.as_low
        return fit if as_low and fit.status is Status.CONVERGED else None

    def _side(self, z: Floats, reference: Floats) -> int:
        """Return the side of `reference` on which z lies, or 0 if no static unknown differs."""
        layout = self._shooting.posterior.layout
        values = layout.values(reference).static
        changes = layout.values(z).static - values
        changes = changes[np.abs(changes) > self._tuning.apart * np.abs(values)]
        return int(np.sign(changes[0])) if len(changes) else 0


def mirror_images(layout: Layout, z: Floats, random: np.random.Generator) -> Iterator[Floats]:
    """Yield the images of z that lie within the bounds, in a random order.

    Each swaps two static unknowns or negates one, in all groups alike.
    """
    names = layout.problem.model.static
    places = layout.positions(names, layout.nodes.first)
    values = layout.natural(z, names, layout.nodes.first)
    swaps = list(combinations(range(len(names)), 2))
    negations = [(index, index) for index in range(len(names))]
    for first, second in random.permutation(swaps + negations).reshape(-1, 2).astype(int):
        if first == second:
            changed = [first]
            new_values = -values[:, changed]
        else:
            changed = [first, second]
            new_values = values[:, [second, first]]
        image = z.copy()
        logged = layout.logged[places[:, changed]]
        image[places[:, changed]] = np.log(new_values, where=logged, out=new_values)
        within_bounds = (layout.inside(image, 0) == image)[places].all()
        if within_bounds and (image != z).any():
            yield image
