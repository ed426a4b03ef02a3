"""The store of a random model's fit: its problem, its trials, and in the end the fit itself.

Further draws have a store beside it, whose trials come to the same fit with those draws.
"""

import zlib
from dataclasses import fields
from functools import cached_property, partial

import numpy as np

from hpcva.errors import InputError
from hpcva.formats.toml.inputs import Inputs
from hpcva.formats.toml.syntax.writing import to_text
from hpcva.inference.random.fit import LikelihoodMethod, RandomFit
from hpcva.simulate.layout import Layout
from hpcva.simulate.random.parameters import Parameters
from hpcva.store.open_ended import concluded
from hpcva.store.provenance import side_attributes
from hpcva.store.reader import Store, beside, open_store
from hpcva.store.schema import Constants, Schema
from hpcva.store.trials import TRIAL_FIELDS, trial_coordinates
from hpcva.store.vectors import StoredProblem, fit_arrays
from hpcva.store.writer import Writer

# The fields of a fit that are points, and their dimensions. A store has them in their own units.
_POINTS = {
    "estimate": ("parameter",),
    "draws": ("draw", "parameter"),
    "plausible": ("plausible_draw", "parameter"),
    "rivals": ("rival", "parameter"),
}


def schema_of_fit(inputs: Inputs) -> Schema:
    """Return the description of a random fit's store."""
    problem = inputs.problem
    coords, constants, times = fit_arrays(inputs, Layout(problem))
    return Schema(
        kind="random",
        name=inputs.name,
        input=to_text(inputs.document),
        index=("trial",),
        coords=coords | trial_coordinates(problem),
        fields=TRIAL_FIELDS,
        constants=constants,
        attrs={
            "solver": problem.ladder.solver or "banded",
            "cautions": inputs.cautions,
            "unused_rows": list(inputs.unused_rows),
            "asked": problem.ladder.paths,
            "conclusion": {},
        },
        times=times,
        origin=problem.timeline.origin,
        open_ended=True,
    )


def schema_of_more_draws(stored: "StoredFit", draws: int) -> Schema:
    """Return the description of the store in which a finished fit gets so many draws."""
    return Schema(
        kind="sample",
        name=stored.store.name,
        input=stored.store.attrs["input"],
        index=("trial",),
        coords=trial_coordinates(stored.problem),
        fields=TRIAL_FIELDS,
        constants={},
        attrs=stored.fingerprint | {"asked": draws, "conclusion": {}},
        open_ended=True,
    )


def write_fit(writer: Writer, trials: int, fit: RandomFit, parameters: Parameters) -> None:
    """Conclude a store of so many trials with the fit that they come to."""
    constants: Constants = {
        name: (dims, parameters.values(getattr(fit, name))) for name, dims in _POINTS.items()
    }
    others = [field.name for field in fields(fit) if field.name not in _POINTS]
    facts = {name: np.asarray(getattr(fit, name)).tolist() for name in others}
    writer.revise(partial(concluded, length=trials, facts={"fit": facts}, constants=constants))


def write_failure(writer: Writer, trials: int, cause: str) -> None:
    """Conclude a store of so many trials with the reason for which they come to no fit."""
    writer.revise(partial(concluded, length=trials, facts={"failure": cause}, constants={}))


def failure_of(store: Store) -> str | None:
    return store.attrs["conclusion"].get("failure")


def _read_fit(store: Store, parameters: Parameters) -> RandomFit | None:
    facts = store.attrs["conclusion"].get("fit")
    if facts is None:
        return None
    arrays = {name: np.array(value) for name, value in facts.items() if isinstance(value, list)}
    points = {name: parameters.inside(parameters.point(store.read(name))) for name in _POINTS}
    return RandomFit(**facts | arrays | points | {"method": LikelihoodMethod(facts["method"])})


class StoredFit(StoredProblem):
    """A random fit's store, read back into the objects that made it."""

    def __init__(self, store: Store) -> None:
        if store.kind != "random":
            raise InputError(f"{store.path}: this store holds a {store.kind}. Name a random fit's.")
        super().__init__(store)

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.problem)

    @cached_property
    def own_fit(self) -> RandomFit | None:
        """The fit as its run left it. It is None while that is unfinished, or if it failed."""
        return _read_fit(self.store, self.parameters)

    @cached_property
    def fit(self) -> RandomFit | None:
        """The same, with any further draws that have been taken, if they are worth more."""
        own = self.own_fit
        more = None if self.sample is None else _read_fit(self.sample, self.parameters)
        if own is None or more is None:
            return own
        return more if (more.effective_draws or 0) > (own.effective_draws or 0) else own

    @cached_property
    def sample(self) -> Store | None:
        """The store of further draws, finished or not."""
        return self.side_store("sample")

    def require_fit(self) -> RandomFit:
        """Return `fit`, or raise an error that says why there is none."""
        if self.fit is not None:
            return self.fit
        if failure_of(self.store):
            raise InputError(f"{self.store.path}: its fit has failed. Summarize it to see why.")
        raise InputError(f"{self.store.path}: its fit is partial. Run its input again to resume.")

    def refuse_rung(self, beta: int | None) -> None:
        if beta is not None:
            raise InputError(
                f"{self.store.path}: a random model's fit has no result at a β, since it ends at "
                "the noise's own weight. Leave out beta."
            )

    @property
    def fingerprint(self) -> dict[str, int]:
        """The attributes by which a side store records the finished fit that it belongs to."""
        values = self.store.read("draws").tobytes() + self.store.read("estimate").tobytes()
        log_marginal = self.store.attrs["conclusion"]["fit"]["log_marginal"]
        return {"action": -log_marginal, "checksum": zlib.crc32(values)}

    def side_store(self, kind: str) -> Store | None:
        """Return the store of profiles or of draws that belongs to this fit, if there is one."""
        if self.own_fit is None or side_attributes(self, kind) is None or self.has_outdated(kind):
            return None
        return open_store(beside(self.store.path, kind))

    def has_outdated(self, kind: str) -> bool:
        """Return whether there is a store of profiles or of draws, which belongs to another fit."""
        recorded = side_attributes(self, kind)
        return recorded is not None and not self.fingerprint.items() <= recorded.items()
