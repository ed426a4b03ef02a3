"""What the reserved columns of a dosing table mean, in the layout of NONMEM and its kin.

Each is either given that meaning or refused by name, since all of them change the answer.
"""

from collections.abc import Collection, Mapping

import numpy as np

from hpcva.arrays import Floats, Mask
from hpcva.formats.tables import Table, TableReader, Where
from hpcva.formats.tables.cells import canonical
from hpcva.formats.text import fold
from hpcva.formats.tokens import names_used
from hpcva.formats.toml.data.sources import measured_columns, refuse_rows
from hpcva.formats.toml.syntax.section import Section

# The values of EVID, which is also 0 for a sample and 2 for any other row.
DOSE = 1
RESET = 3
RESET_AND_DOSE = 4

_DURATIONS = ("DUR", "TINF", "DURATION")
OF_DOSES = ("EVID", "AMT", "RATE", *_DURATIONS, "II", "ADDL", "SS")  # numbers that describe a dose
OF_SAMPLES = ("EVID", "MDV", "AMT")  # numbers that say whether a row is a sample
KINDS = ("CMT", "DVID", "YTYPE", "ADM")  # the name or number of a compartment, assay or route
_LIMITS = ("CENS", "BLQ", "BQL", "BLOQ")  # whether a value is a limit of detection
_DATES = ("DATE", "DAT1", "DAT2", "DAT3")  # beside one of these, TIME is the time of day
RESERVED = (*OF_DOSES, *OF_SAMPLES, *KINDS, *_LIMITS, *_DATES, "C")

BLANK = ("", ".")
BLANK_OR_ZERO = (*BLANK, "0")
_UNMARKED = (*BLANK_OR_ZERO, "n", "no", "false", "na")


class Records:
    """The reserved columns of a table's rows, by NONMEM's names for them.

    `present` gives the heading of each that the table has. A blank counts as zero, and so does a
    column that the table lacks.
    """

    def __init__(self, reader: TableReader, table: Table, present: Mapping[str, str]) -> None:
        self._reader = reader
        self.table = table
        self.present = present

    def __getitem__(self, name: str) -> Floats:
        if name not in self.present:
            return np.zeros(len(self.table.lines))
        return np.nan_to_num(self.table.columns[self.present[name]])

    def texts(self, name: str) -> np.ndarray:
        """Return the cells of a column that need not hold numbers, in their canonical form."""
        if name not in self.present:
            return np.full(len(self.table.lines), "", dtype=object)
        cells = self._reader.texts(self.present[name], self.table.lines)
        return np.array([canonical(cell) for cell in cells], dtype=object)

    @property
    def doses(self) -> Mask:
        """Which rows are doses. Without EVID, they are those that have an AMT or an SS."""
        if "EVID" in self.present:
            return np.isin(self["EVID"], (DOSE, RESET_AND_DOSE))
        return (self["AMT"] != 0) | (self["SS"] != 0)

    @property
    def resets(self) -> Mask:
        return np.isin(self["EVID"], (RESET, RESET_AND_DOSE))

    def refuse(self, rows: Mask, name: str, complaint: str) -> None:
        """Raise an error about a reserved column in the first of these rows, if there are any."""
        refuse_rows(self.table, rows, complaint, self.present.get(name, name))

    def refuse_mixed_kinds(self, rows: Mask, settled: Collection[str], what: str) -> None:
        """Refuse to take rows of several compartments or assays for one event or measurement.

        The columns that the input already names are `settled`, and are not checked.
        """
        for name in KINDS:
            if fold(name) in map(fold, settled):
                continue
            kinds = self.texts(name)
            stated = rows & ~np.isin(kinds, BLANK_OR_ZERO)
            if stated.any():
                first = kinds[stated][0]
                self.refuse(
                    stated & (kinds != first),
                    name,
                    f"{name} differs between the rows of one {what}. Give each value its own "
                    f'{what}, as with where = {{ {self.present[name]} = "{first:.40}" }}; or if '
                    "they are alike, list them all there.",
                )


def reserved_in(reader: TableReader, document: Section) -> dict[str, str]:
    """Return the heading of each reserved column that a table has, unless it is measured data."""
    taken = set(map(fold, measured_columns(document)))
    return {
        name: column
        for name, column in reader.present.items()
        if name in RESERVED and fold(name) not in taken
    }


def implied_keys(entry: Section, records: Records, rows: Mask) -> dict[str, str]:
    """Return the keys that an event's columns call for, and that its entry does not give."""
    present = records.present
    keys = {}
    used = {name for name in present if name in OF_DOSES and records[name][rows].any()}
    records.refuse(
        rows & records.doses & (records["RATE"] != 0) & (records["AMT"] == 0) & ("AMT" in present),
        "RATE",
        "an infusion needs an amount (AMT). For a constant one at steady state (SS with no II), "
        "give any II, and AMT = RATE * II.",
    )
    if "rate" in entry.values:
        _check_stated_rate(entry, records, rows)
    elif used & {"RATE", *_DURATIONS}:
        keys["rate"] = _implied_rate(entry, records, rows, used)
    if "ADDL" in used and "count" not in entry.values:
        keys["count"] = f"{present['ADDL']} + 1"
    if "SS" in used and "steady" not in entry.values:
        keys["steady"] = present["SS"]
    repeated = {"count", "steady"} & {*keys, *entry}
    if repeated and "every" not in entry and "II" in present:
        keys["every"] = present["II"]
    if "II" in used and not repeated and present.keys().isdisjoint({"ADDL", "SS"}):
        records.refuse(
            rows & (records["II"] != 0),
            "II",
            "II says how far apart doses are, but not how many. Add the column ADDL or SS, or "
            "give the event a count.",
        )
    return keys


def _check_stated_rate(entry: Section, records: Records, rows: Mask) -> None:
    """Refuse to apply one stated rate to rows with different codes in RATE.

    A rate that does not read RATE stands for RATE = −1 or −2, and so cannot be the other rows' too.
    """
    rates = records["RATE"]
    modelled = rates[rows & (rates < 0)]
    if len(modelled) and records.present["RATE"] not in names_used(str(entry.values["rate"])):
        records.refuse(
            rows & (rates != modelled[0]),
            "RATE",
            f"the event's rate stands for RATE = {modelled[0]:g}, and this row has another. Give "
            f"each kind of dose its own event, as with where = {{ RATE = {modelled[0]:g} }}.",
        )


def _implied_rate(entry: Section, records: Records, rows: Mask, used: set[str]) -> str:
    """Return the rate that a column of rates or durations implies.

    The amount must be AMT itself, since a factor on it might scale either the rate or the duration.
    """
    name, *others = (name for name in ("RATE", *_DURATIONS) if name in used)
    column = records.present[name]
    amount = records.present.get("AMT", "AMT")
    rate = column if name == "RATE" else f"{amount} / {column}"
    amounts = {str(text).strip() for text in entry.table("add").values.values()}
    if others or amounts != {amount} or "set" in entry:
        records.refuse(
            rows & (records[name] != 0),
            name,
            f"{name} makes this dose an infusion. Give the event its rate, in the units of what it "
            f'adds: rate = "{rate}" for F * {amount}, or "{rate} / V" for {amount} / V. For a '
            "bolus, rate = 0.",
        )
    return rate


def check_records(records: Records) -> None:
    """Refuse an EVID that NONMEM lacks, and a compartment that is switched off."""
    records.refuse(
        ~np.isin(records["EVID"], range(RESET_AND_DOSE + 1)),
        "EVID",
        "EVID must be 0, 1, 2, 3 or 4. Recode the row.",
    )
    negative = np.array([cell.startswith("-") for cell in records.texts("CMT")])
    records.refuse(
        negative & (records["EVID"] == 2),
        "CMT",
        "a negative CMT switches a compartment off, which is not supported. Make CMT positive, and "
        "give such rows an event that sets the state to 0.",
    )


def check_clock(records: Records, doses: Mask) -> None:
    """Refuse a group whose time starts again, since its periods would be sorted into one.

    Rows that are merely out of order are told apart by having no reset, no date beside the time,
    and no two `doses` at one time with other times between their rows.
    """
    table = records.table
    dates = [name for name in _DATES if {name, "AMT"} <= records.present.keys()]
    for group in np.unique(table.groups):
        rows = np.flatnonzero(table.groups == group)
        rows = rows[np.argsort(table.lines[rows])]
        times = table.times[rows]
        falls = np.zeros(len(doses), dtype=bool)
        falls[rows[1:]] = times[1:] < times[:-1]
        if not falls.any():
            continue
        runs = np.cumsum(np.r_[True, times[1:] != times[:-1]])  # of adjacent rows at one time
        is_dose = doses[rows]
        doses_restart = len(np.unique(runs[is_dose])) > len(np.unique(times[is_dose]))
        if records.resets[rows].any():
            cause = "in a group that has a reset (EVID = 3 or 4)"
        elif dates and not np.issubdtype(times.dtype, np.datetime64):
            cause = f"beside a column {dates[0]}, which is not read"
        elif doses_restart:
            cause = "and so do the doses, with no reset (EVID)"
        else:
            continue
        refuse_rows(
            table,
            falls,
            f"time starts again, {cause}. A group "
            "has one clock: add the earlier periods' length to the later times, and move [time] "
            "stop; or make each period or subject a group. If the times are right, sort the rows.",
        )


def refuse_comments(records: Records, rows: Mask) -> None:
    """Refuse a row marked C, which NONMEM ignores or not as its control stream says."""
    records.refuse(
        rows & (records.texts("C") == "c"),
        "C",
        'a C here usually marks a row to ignore. If so, set [data] where = { C = "." }, with what '
        "the other rows hold; if not, rename the column.",
    )


def unobserved(records: Records, entry: Section, where: Where, values: Floats) -> Mask:
    """Return the rows whose value is a placeholder, and refuse samples that are ambiguous.

    A flag that the measurement's `where` names is the user's own choice, and is not applied.
    """
    if not records.present:
        return np.zeros(len(values), dtype=bool)
    asked = set(map(fold, where))
    flags = [name for name in ("EVID", "MDV") if name in records.present]
    flagged = np.zeros(len(values), dtype=bool)
    for name in flags:
        if fold(name) not in asked:
            flagged |= records[name] != 0
    if not flags and "before_events" not in entry.values:
        flagged = records.doses
        records.refuse(
            flagged & (np.nan_to_num(values) != 0),
            "AMT",
            "this row has a dose (AMT) and a value, which NONMEM would ignore. If the value was "
            "measured, say when: give the measurement before_events = true or false.",
        )
    samples = ~flagged & ~np.isnan(values)
    for name in _LIMITS:
        if fold(name) not in asked:
            records.refuse(
                samples & ~np.isin(records.texts(name), _UNMARKED),
                name,
                f"{name} marks this value as a limit of detection. Write the limit in its cell, as "
                f"in <0.5, give the measurement censored = true, and list {name}'s values in its "
                "where.",
            )
    records.refuse_mixed_kinds(samples, where, "measurement")
    refuse_comments(records, samples)
    return flagged
