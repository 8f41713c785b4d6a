"""A problem's variables, and the two forms of a point: the user's, and a vector of floats.

In a vector, the entry of a `Choice` is its label's index, and a variable that is not in use has a
fixed stand-in. A label that the problem does not list, but that an earlier result has, is
*dropped*. Its index lies above the variable's upper bound.
"""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from mads_tgp_jax._common.arrays import MISSING_SIZE, Point, Points, stored
from mads_tgp_jax._common.checks import labels, whole_number
from mads_tgp_jax._common.frames import fields_of, is_frame, is_table, key_for, rows_of
from mads_tgp_jax._common.rows import unmasked
from mads_tgp_jax.variables.box import Box
from mads_tgp_jax.variables.catalogue import Names
from mads_tgp_jax.variables.conditions import Conditions, Need
from mads_tgp_jax.variables.kinds import Choice, Label
from mads_tgp_jax.variables.levels import MAX_LEVELS, could_be_either, is_missing, place_of
from mads_tgp_jax.variables.precision import Precision

_NO_BOX = Box(np.empty(0), np.empty(0))
_REACH = 100  # A result farther outside than so many ranges is more likely a slip than a lesson.


@dataclass(frozen=True, eq=False)
class Variables:
    """What the entries of a vector stand for, and where they may lie."""

    names: tuple[str, ...] = ()  # x[0], x[1], ... unless the user named them
    is_named: bool = False  # whether the user's points are dicts, and not vectors
    choices: Mapping[int, Any] = field(default_factory=dict)  # the labels, and then any dropped
    integers: tuple[int, ...] = ()
    logs: tuple[int, ...] = ()
    conditions: Conditions = field(default_factory=Conditions)
    box: Box = _NO_BOX  # where a new point may lie
    observable: Box = _NO_BOX  # where a result may lie, which need not be on a real variable's grid
    precisions: Mapping[int, Precision] = field(default_factory=dict)  # of a deck's real variables
    earlier: Mapping[int, Any] = field(default_factory=dict)  # the value in results that lack one

    def __len__(self) -> int:
        return len(self.names)

    def titles(self, names: Sequence[str] | None) -> list[str]:
        """`names` if any are given, and otherwise the variables' names."""
        return labels(self.names if names is None else names, len(self))

    def listed(self, i: int) -> Sequence[Label]:
        """A choice's labels, without the dropped ones."""
        return self.choices[i][: int(min(self.box.upper[i] + 1, len(self.choices[i])))]

    @property
    def carried(self) -> list[int]:
        """A catalogue's columns of text that no model sees."""
        return [i for i, listed in self.choices.items() if isinstance(listed, Names)]

    @property
    def ordered(self) -> list[int]:
        """The choices that are modelled by their values. One that switches others on is not."""
        switches = {need.choice for need in self.conditions.needs}
        return [
            i
            for i, listed in self.choices.items()
            if i not in switches and all(map(_is_number, listed)) and len(self.listed(i)) > 2
        ]

    def is_near(self, x: Point) -> bool:
        """Whether the models have coordinates for a result at `x`, which may be out of bounds."""
        box, logs = self.box, list(self.logs)
        reach = _REACH * box.width
        is_near = (box.lower - reach <= x) & (x <= box.upper + reach)
        is_near[logs] &= x[logs] > 0
        for i, listed in self.choices.items():
            is_near[i] &= x[i] % 1 == 0 and 0 <= x[i] < min(len(listed), MAX_LEVELS)
        is_near[self.carried] = True
        return bool(is_near.all())

    def within(self, box: Box) -> "Variables":
        """With these bounds. An unused variable stands mid-range, and so starts from there."""
        is_label = np.isin(np.arange(len(self)), list(self.choices))
        bounded = replace(self, box=replace(box, labels=is_label))
        if not self.conditions:
            return bounded
        conditions = replace(self.conditions, resting=tuple(bounded.middle().tolist()))
        return replace(self, box=replace(bounded.box, rules=conditions), conditions=conditions)

    def middle(self) -> Point:
        """Of each range, on its scale; near 0 if it has no end. Of labels, the first by text."""
        box, logs = self.box, list(self.logs)
        if box.rows is not None:
            return box.rows.rows[0].copy()
        lower, upper = np.where(box.width < MISSING_SIZE, [box.lower, box.upper], 0.0)
        centre = lower / 2 + upper / 2
        centre[logs] = np.sqrt(box.lower[logs]) * np.sqrt(box.upper[logs])
        for i in self.choices:
            listed: Any = self.listed(i)
            middle = sorted(listed)[len(listed) // 2] if i in self.ordered else min(listed, key=str)
            centre[i] = listed.index(middle)
        return box.clip(centre)

    def written(self, x: Points) -> Points:
        """With only the digits that a deck writes. For one point or many."""
        x = x.copy()
        for i, precision in self.precisions.items():
            ends, column = (float(self.box.lower[i]), float(self.box.upper[i])), x[..., i]
            column.flat[:] = [precision.rounded(value, *ends) for value in column.ravel().tolist()]
        return x

    # From a vector to the user's forms.

    def values(self, x: Point) -> list[Any]:
        """A float, an int or a label for each variable."""
        values: list[Any] = x.tolist()
        for i in self.integers:
            values[i] = int(values[i])
        for i, listed in self.choices.items():
            values[i] = listed[int(values[i])]
        return values

    def params(self, x: Point) -> dict[str, Any]:
        """The values of the variables that are in use, by name."""
        entries = zip(self.names, self.values(x), self.conditions.in_use(x), strict=True)
        return {name: value for name, value, is_used in entries if is_used}

    def words(self, x: Point) -> list[Any]:
        """The values, with each label as its text."""
        return [str(v) if i in self.choices else v for i, v in enumerate(self.values(x))]

    def stated(self, x: Point) -> Any:
        """The point as `fun` gets it: a dict if the user named the variables, or else a copy."""
        return self.params(x) if self.is_named else x.copy()

    def columns(self, x: Points, spell: Callable[[Label], Any] = lambda label: label) -> list[Any]:
        """A column of values for each variable, with NaN where it is not in use."""
        columns = list(x.T)
        for i in self.integers:
            columns[i] = columns[i].astype(int)
        for i, listed in self.choices.items():
            columns[i] = np.array([spell(listed[int(k)]) for k in columns[i]], dtype=object)
        pairs = zip(columns, self.conditions.in_use(x).T, strict=True)
        return [column if used.all() else np.where(used, column, np.nan) for column, used in pairs]

    def quantities(self, x: Points) -> Points:
        """With each label that is a number in place of its index. For one point or many."""
        x = x.copy()
        for i, listed in self.choices.items():
            if are_numbers(listed):
                x[..., i] = np.array(listed, dtype=float)[x[..., i].astype(int)]
        return x

    # From the user's forms to a vector. `what` names the argument in a message.

    def point(self, what: str, given: Any, is_row: bool = False) -> Point:
        """The vector of one point. A table's row may have other columns too."""
        x = np.array(self._entries(what, given, is_row), dtype=float, ndmin=1)
        if x.shape != (len(self),) or not np.isfinite(x := self.conditions.settle(x)).all():
            wanted = f"one point of {len(self)} finite numbers"
            raise ValueError(f"{what} must be {wanted}, not {given!r}")
        return x

    def vectors(self, what: str, given: Any) -> Any:
        """One point, a list of them or a table, as numbers. The caller checks their shape."""
        if self.is_named and is_table(given) and not isinstance(given, list | tuple):
            return [self._entries(what, row, is_frame(given)) for row in rows_of(given)]
        is_list = isinstance(given, list | tuple) and self._fields(given) is None
        if is_list and any(self._fields(point) is not None for point in given):
            return [self._entries(what, point) for point in given]
        entries = self._entries(what, given)
        return entries if self._fields(given) is None else [entries]

    def assemble(self, entry: Callable[[int], float]) -> Point:
        """The vector whose i-th entry is `entry(i)`. That is asked only for variables in use."""
        x, conditions, table = np.zeros(len(self)), self.conditions, self.box.rows
        if table and table.name is not None and (row := entry(table.name)) < len(table.rows):
            return table.rows[int(row)].copy()  # A candidate's name says it all.
        # Each choice is read before the variables that depend on it.
        for i in dict.fromkeys([*(need.choice for need in conditions.needs), *range(len(x))]):
            if not conditions or conditions.in_use(x)[i]:
                x[i] = entry(i)
        return conditions.settle(x)

    def place(self, i: int, value: Any) -> float:
        """The entry for a value that a result has. An unlisted label joins the dropped ones.

        That only appends to `choices`, so every vector and every copy of this object stays valid.
        """
        listed = self.choices.get(i)
        if listed is not None and (index := place_of(value, listed)) is not None:
            return index
        is_finite = _is_number(value) and np.isfinite(value)
        if (listed is None or (listed and all(map(_is_number, listed)))) and not is_finite:
            raise ValueError(f"{self.names[i]!r} takes numbers, but a result has {value!r} for it")
        if listed is None:
            if i in self.integers and value % 1:
                raise ValueError(f"{self.names[i]!r} is whole, but a result has {value!r} for it")
            return value
        if isinstance(listed, Names):
            listed.places[str(value)] = len(listed)
            listed.append(str(value))
        else:
            cast(dict[int, Any], self.choices)[i] += (value,)
        return len(self.choices[i]) - 1

    def sizes(self, what: str, given: Any) -> Point:
        """A size for each variable: from one for all, a list, or a dict of some. None is 0."""
        values = given
        if (by_name := self._fields(given)) is not None:
            self._check_names(what, by_name)
            values = [by_name.get(name) for name in self.names]
        try:
            listed = values if np.ndim(values) else [values] * len(self)
            sizes = np.array([0 if size is None else size for size in listed], dtype=float)
        except (TypeError, ValueError):
            sizes = np.empty(0)
        if sizes.shape != (len(self),) or not ((sizes >= 0) & (sizes < 1e100)).all():
            raise ValueError(
                f"{what} must be a number of at least 0, or one for each of the {len(self)} "
                f"variables, not {given!r}"
            )
        return sizes

    def adopted(self, x: Point, theirs: "Variables") -> Point:
        """Another run's point, matched by name and by label. An entry that it lacks is NaN."""
        names = self.names
        if not (self.is_named and theirs.is_named):
            names = (*theirs.names, *names[len(theirs) :])[: len(self)]
        is_by_name = self.box.rows is not None and self.box.rows.name is not None
        if (gone := [name for name in theirs.names if name not in names]) and not is_by_name:
            raise ValueError(
                f"it has the variable {gone[0]!r}, which this problem lacks: to hold a variable "
                "at one value, give it equal bounds or a single label"
            )
        given = theirs.params(x)

        def entry(i: int) -> float:
            if names[i] in given:
                is_index = not theirs.is_named and i not in theirs.choices
                return (
                    x[i] if is_index and i not in self.integers else self.place(i, given[names[i]])
                )
            if i in self.earlier:
                return self.place(i, self.earlier[i])
            if names[i] not in theirs.names:
                raise ValueError(
                    f"it lacks the variable {names[i]!r}: give the value that its results had, as "
                    "that variable's `earlier`"
                )
            return np.nan

        return self.assemble(entry)

    # To a journal's header, and back.

    def stored(self) -> dict[str, Any]:
        """The fields of the header. One that would be empty is left out."""
        box = self.box
        # A header has null for a bound beyond ±1e20, whether or not that stood for "no bound".
        lower = np.where(box.lower <= -MISSING_SIZE, -np.inf, box.lower)
        upper = np.where(box.upper >= MISSING_SIZE, np.inf, box.upper)
        fields = {
            "lower": stored(lower),
            "upper": stored(upper),
            "granularity": stored(box.unit * box.granular),
            "names": self.names if self.is_named else (),
            "integers": self.integers,
            "log": self.logs,
            "labels": [[i, list(self.listed(i))] for i in self.choices if i not in self.carried],
            "carried": self.carried,
            "earlier": [[i, value] for i, value in self.earlier.items()],
            "conditions": [[i, j, list(needed)] for i, j, needed in self.conditions.needs],
        }
        return {name: list(value) for name, value in fields.items() if value}

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> "Variables":
        """The inverse of `stored`."""
        n = len(fields["lower"])

        def place(i: Any) -> int:
            return range(n)[whole_number("a variable's index", i, 0)]

        def side(name: str, null: float) -> Point:
            values = np.array(fields.get(name) or [null] * n, dtype=float).reshape(n)
            return np.where(np.isnan(values), null, values)

        needs = [Need(place(i), place(j), tuple(k)) for i, j, k in fields.get("conditions", ())]
        lower, steps = side("lower", -np.inf), side("granularity", 0.0)
        box = Box(lower, side("upper", np.inf), steps)
        origin = np.where(np.isfinite(lower) & (box.snap(lower) != lower), lower, 0.0)
        return cls(
            names=tuple(labels(fields.get("names"), n)),
            is_named="names" in fields,
            choices={place(i): Choice(listed).labels for i, listed in fields.get("labels", ())}
            | {place(i): Names() for i in fields.get("carried", ())},
            earlier={place(i): value for i, value in fields.get("earlier", ())},
            integers=tuple(map(place, fields.get("integers", ()))),
            logs=tuple(map(place, fields.get("log", ()))),
            conditions=Conditions(tuple(needs)),
        ).within(replace(box, origin=origin))

    def _fields(self, given: Any) -> Mapping[Any, Any] | None:
        """Unless the variables are named, a named tuple or a Series is just a vector."""
        return fields_of(given, self.names) if self.is_named or isinstance(given, Mapping) else None

    def _entries(self, what: str, given: Any, is_row: bool = False) -> Any:
        if (point := self._fields(given)) is None:
            return self._by_position(what, unmasked(given))
        is_row = is_row or not isinstance(given, Mapping)
        self._check_names(what, {})
        x = self.assemble(partial(self._entry_in, what, point, is_row))
        self._check_names(what, {} if is_row else point)
        return x

    def _by_position(self, what: str, given: Any) -> Any:
        """Vectors hold indices. But with names `fun` gets labels, so a user may well give those."""
        if not (self.is_named and self.choices):
            return given
        table, n = np.array(given, dtype=object), len(self)
        is_ragged = any(np.ndim(value) for value in table.flat)
        if is_ragged or table.ndim > 2 or not table.size or (n > 1 and table.shape[-1:] != (n,)):
            return given  # The caller says what is wrong with its shape.
        rows = table.reshape(-1, n)
        entries = [(value, listed) for i, listed in self.choices.items() for value in rows[:, i]]
        are_labels = all(value in listed for value, listed in entries)
        are_indices = all(_is_number(v) and v in range(len(listed)) for v, listed in entries)
        if are_labels and not are_indices:
            points = [[self._entry(what, i, value) for i, value in enumerate(row)] for row in rows]
            return np.reshape(points, table.shape)
        for i, listed in self.choices.items():
            if (number := could_be_either(rows[:, i], listed)) is not None:
                raise ValueError(
                    f"in {what}, {number} may be the label {number} of {self.names[i]!r}, or the "
                    f"index of {listed[number]!r}: give points by name, as dicts or a data frame"
                )
        return given

    def _check_names(self, what: str, given: Mapping[Any, Any]) -> None:
        if not self.is_named:
            raise ValueError(f"{what} is given by name, so bounds must be a dict too")
        if others := [name for name in given if name not in self.names]:
            raise ValueError(f"{what} has {others[0]!r}, which is not one of {self.names}")

    def _entry_in(self, what: str, point: Mapping[Any, Any], is_row: bool, i: int) -> float:
        key = key_for(self.names[i], point)
        is_blank = key not in point or (is_missing(point[key]) and point[key] is not None)
        if is_row and is_blank and i in self.earlier:
            return self.place(i, self.earlier[i])
        if key not in point:
            hint = ", and is not a row of the candidates" * bool(self.box.rows)
            raise ValueError(f"{what} has no value for {key!r}{hint}")
        return self._entry(what, i, point[key])

    def _entry(self, what: str, i: int, value: Any) -> float:
        place = f"{what}[{self.names[i]!r}] = {value!r}"
        if (listed := self.choices.get(i)) is None:
            try:
                return float(value.removesuffix("%") if isinstance(value, str) else value)
            except (TypeError, ValueError):
                raise ValueError(f"{place} is not a number") from None
        if np.ndim(value) == 0 and (index := place_of(value, listed)) is not None:
            return index
        if isinstance(listed, Names) and isinstance(value, str):
            return self.place(i, value)  # With its descriptors, it can still teach the models.
        lost = np.ndim(value) == 0 and is_missing(value)
        hint = ". pandas reads a label such as 'NA' as missing: give known the CSV file's path"
        raise ValueError(f"{place} is not one of its labels, {listed}{hint if lost else ''}")


def are_numbers(listed: Sequence[Label]) -> bool:
    return all(isinstance(label, numbers.Real) for label in listed)


def shown(value: Any, digits: int = 7) -> str:
    """A variable's or an output's value, for a person to read."""
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
