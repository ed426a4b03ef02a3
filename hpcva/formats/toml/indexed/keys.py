"""Where an input may have families for keys, and which of their fields are expressions."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from hpcva.formats.expressions import ExpressionError
from hpcva.formats.toml.syntax.section import Key, Section

EACH = "*"  # in a path, any key
OF_MODEL = (  # the tables that declare the model's quantities, apart from its parameters
    ("model", "equations"),
    ("model", "flows"),
    ("model", "definitions"),
    ("unknowns",),
)
PARAMETERS = (("model", "parameters"), ("parameters",))
OF_GROUPS = (("group", EACH, "parameters"),)
OTHER_VALUES = (("twin", "truth"), ("steady_state", "parameters"))
OF_UNKNOWNS = (
    ("unknowns",),
    *OF_GROUPS,
    *OTHER_VALUES,
    ("model", "history"),
    ("forecast", "drift"),
)
SERIES = (("measurements",),)
OWN_NAMES = (*SERIES, ("constraints",), ("events",), ("group", EACH, "events"))  # of any spelling
PATTERNS = (("states",), ("group", EACH, "states"), ("units",), ("model", "units"))
DECLARING = (*OF_MODEL, *PARAMETERS, *OF_GROUPS, *OWN_NAMES)
TABLES = (  # the parameters first, since the others' numbers may be written in them
    *(*PARAMETERS, *OF_MODEL, *OF_GROUPS, *OTHER_VALUES, *OWN_NAMES, *PATTERNS),
    *(("model", "diffusion"), ("model", "history"), ("twin", "initial"), ("twin", "noise")),
    *(("group", EACH, "inputs"), ("forecast", "drift"), ("forecast", "completeness_sd")),
)
LISTS = (
    *(("model", "inputs"), ("model", "held"), ("start", "columns")),
    *(("data", "fill"), ("forecast", "planned")),
)

# In each table, the fields that are numbers to their readers. An entry's other texts are
# expressions, unless they are `WORDS`.
NUMBERS = {
    "states": ("bounds", "guess", "rf0"),
    "unknowns": ("bounds", "guess", "initial", "prior", "slope", "curvature", "spread"),
    "constraints": ("sigma",),
    "measurements": ("correlation", "df", "robust"),
    "noise": (EACH,),
    "drift": (EACH,),
}
WORDS = {
    "unknowns": ("family", "density"),
    "constraints": ("at",),
    "measurements": ("noise", "over", "closed", "completeness", "family", "step"),
    "events": ("from", "values"),
    "noise": ("noise",),
    "units": (EACH,),
    "inputs": (EACH,),
}
COLUMNS = ("column", "where", "sigma_column", "trials")  # of a series, in which {age} is the label
CHANGES = ("add", "set")  # of an event, whose keys are states
ENDS = ("from", "to")  # of a flow


def tables_at(section: Section, *paths: Key) -> Iterator[Section]:
    """Yield the tables that a document has at some paths. Their readers refuse what is no table."""
    for first, *rest in paths:
        for key in section.values if first == EACH else [first]:
            if isinstance(section.values.get(key), Mapping):
                table = section.table(key)
                yield from tables_at(table, tuple(rest)) if rest else [table]


@contextmanager
def blaming(section: Section, key: str) -> Iterator[None]:
    """Turn an ExpressionError into an error that names the file and the key."""
    try:
        yield
    except ExpressionError as error:
        raise section.error(key, str(error)) from None
