"""The order in which an input's names are read, so that each follows those that it uses."""

from collections.abc import Collection, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from hpcva.formats.tokens import names_used, names_used_at_once
from hpcva.formats.toml.syntax.section import Section

_SHOWN_CYCLE = 12  # names of a circle that a message lists

Place = tuple[Section, str] | None  # the table and key of a value; None leaves the name free
Given = dict[str, list[Place]]  # for each name, one place, or one for each group


def text_at(place: Place) -> str:
    if place is None:
        return ""
    section, key = place
    return str(section.values[key])


def in_order_of_use(given: Given, histories: Collection[str]) -> tuple[list[str], set[str]]:
    """Return the names so that each follows those that it uses, and those that use themselves.

    A circle is refused, unless it passes through the delay of a name that has a history.
    """
    texts = {name: " ".join(map(text_at, places)) for name, places in given.items()}
    needs = {name: [x for x in names_used(text) if x in given] for name, text in texts.items()}
    loops: set[str] = set()
    while True:
        try:
            return list(TopologicalSorter(needs).static_order()), loops
        except CycleError as error:
            cycle = error.args[1][::-1]
        delayed = [(x, y) for x, y in pairwise(cycle) if y not in names_used_at_once(texts[x])]
        cuts = [(user, used) for user, used in delayed if used in histories]
        if not cuts:
            break
        user, used = cuts[0]
        needs[user] = [name for name in needs[user] if name != used]
        loops.add(used)
    section, key = next(
        place for place in given[cycle[0]] if place and cycle[1] in names_used(text_at(place))
    )
    remedy = "Break the circle."
    if delayed:
        remedy = f"Say what {delayed[0][1]} was before the start, in [model.history]."
    raise section.error(key, f"circular definition: {describe_cycle(cycle)}. {remedy}")


def describe_cycle(names: Sequence[str]) -> str:
    return " -> ".join(names[:_SHOWN_CYCLE])
