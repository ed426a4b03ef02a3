"""The checks that a store of format 1 allows, since it has no checksums.

Every chunk that holds a result must be there, at its full size. In an anneal, each stored path
must also give the action that is stored with it.
"""

import numpy as np

from hpcva.action.action import Action
from hpcva.action.term import Kind
from hpcva.arrays import Mask
from hpcva.reading.data import Data
from hpcva.reading.document import from_text
from hpcva.reading.setup import read_setup
from hpcva.solvers.protocol import Status
from hpcva.store.audit import Audit, faulty, joined
from hpcva.store.contents import Contents
from hpcva.store.metadata import copies, parse

_GIVEN = ("data", "data_sigma", "input_data")
_PARTS = ("state", "varying", "static")
_NO_MEMORY = ("MemoryError", "Not enough memory", "Out of memory")


def audit_format_1(contents: Contents) -> Audit:
    marks = list(contents.done.chunks())
    marked = joined(contents.done, marks)
    found = Audit(marked, marked.copy())
    status = contents.fields["status"].read_all()
    for chunk in marks:  # a kill may come between one task's first results and their marks
        begun = (status[chunk.region] != Status.NOT_RUN).reshape(len(status[chunk.region]), -1)
        if chunk.fault and (chunk.raw is not None or begun.any(axis=1).sum() > 1):
            found.blame(chunk.name, chunk.fault)
    for array in contents.fields.values():
        needed = marked & (status == Status.FAILED) if array.is_text else marked
        for chunk in array.chunks():
            if faulty(chunk, needed):
                found.blame(chunk.name, chunk.fault)
                found.whole[chunk.region] &= chunk.present[chunk.within] | ~needed[chunk.region]
    for name, array in contents.fixed.items():
        # Zarr wrote no chunk that held its fill value alone.
        blank = name.endswith("_guess") or name in ("design", "design_setting")
        blank |= array.fill.dtype.kind == "i" and array.grid == (1,)
        for chunk in array.chunks():
            if faulty(chunk, np.full(array.grid, not blank)):
                found.blame(chunk.name, chunk.fault)
                found.fixed_lost.add(name)
    for name in copies(contents.document):
        if parse(raw := contents.folder.read(name)) is None:
            found.blame(name, "is missing" if raw is None else None)
    _require(found, np.isin(status, list(Status)), "status", "has values that are no status")
    if contents.attrs["kind"] == "anneal" and not found.fixed_lost:
        repeated = _repeated(contents, found.whole & (status != Status.FAILED))
        repeated |= (status == Status.FAILED) & np.isnan(contents.fields["action"].read_all())
        sound = repeated & (status != Status.NOT_RUN)
        _require(found, sound, "an estimate", "does not give the action that is stored with it")
    return found


def out_of_memory(contents: Contents) -> Mask:
    """Format 1 stored these as failures, though they say nothing about the problem."""
    causes = contents.fields["cause"].read_all()
    return np.any([np.strings.find(causes, words) >= 0 for words in _NO_MEMORY], axis=0)


def _require(found: Audit, sound: Mask, what: str, fault: str) -> None:
    if (found.whole & ~sound).any():
        found.blame(what, fault)
    found.whole &= sound


def _repeated(contents: Contents, rungs: Mask) -> Mask:
    """Which of some rungs give their action again, to within what another machine may round."""
    setup = read_setup(from_text(contents.attrs["input"], str(contents.path)))
    data, sigma, inputs = (contents.fixed[name].read_all() for name in _GIVEN)
    action = Action(setup, Data(data, sigma, inputs, np.full(setup.size, np.nan)))
    names = ("action", "measurement_error", "model_error")
    stored = np.stack([contents.fields[name].read_all() for name in names], axis=-1)
    betas, repeated = contents.fixed["beta"].read_all(), np.zeros_like(rungs)
    for path in np.flatnonzero(rungs.any(axis=1)):
        places = path * len(betas) + np.arange(len(betas))
        parts = [contents.fields[f"{part}_estimate"].read(places) for part in _PARTS]
        for index in np.flatnonzero(rungs[path]):
            states, varying, static = (part[index] for part in parts)
            with np.errstate(all="ignore"):
                stiffness = np.float64(setup.ladder.alpha) ** betas[index]
                at = action.evaluate(action.layout.join(states, varying, static), stiffness)
                again = [at.value, at.part(Kind.MEASUREMENT), at.part(Kind.MODEL)]
                now, then = np.sqrt(again), np.sqrt(stored[path, index])
                rounding = 1e-11 * np.sqrt(stiffness * (states**2 @ setup.ladder.rf0).sum())
                slack = 1e-6 * (1 + then) + np.array([rounding, 0, rounding])
                repeated[path, index] = (np.abs(now - then) < slack).all()
    return repeated
