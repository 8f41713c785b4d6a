"""Points as the user states them: by name, and with labels. Inside, a point is a vector."""

import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mads_tgp_jax._common.arrays import Point, Points
from mads_tgp_jax._common.checks import labels, whole_number
from mads_tgp_jax._common.frames import columns_of, fields_of, key_for
from mads_tgp_jax.variables.conditions import Conditions, Need, read_conditions
from mads_tgp_jax.variables.kinds import Choice, Integer, Label, Real
from mads_tgp_jax.variables.levels import could_be_either, is_missing, place_of


@dataclass(frozen=True)
class Naming:
    """What a vector's entries stand for. The entry of a `Choice` is its label's index."""

    names: tuple[str, ...] | None = None
    choices: Mapping[int, tuple[Label, ...]] = field(default_factory=dict)
    integers: tuple[int, ...] = ()
    logs: tuple[int, ...] = ()
    grids: tuple[tuple[int, float], ...] = ()  # each granular variable's index, and its step
    conditions: Conditions = field(default_factory=Conditions)

    def titles(self, n: int, names: Sequence[str] | None = None) -> list[str]:
        """`names`, or else the variables' own, or else x[0], x[1], ..."""
        return labels(self.names if names is None else names, n)

    def values(self, x: Point) -> list[Any]:
        """A float, an int or a label for each variable."""
        values: list[Any] = x.tolist()
        for i in self.integers:
            values[i] = int(values[i])
        for i, own in self.choices.items():
            values[i] = own[int(values[i])]
        return values

    def params(self, x: Point) -> dict[str, Any]:
        """The values of the variables that are in use, by their titles."""
        entries = zip(self.titles(len(x)), self.values(x), self.conditions.in_use(x), strict=True)
        return {name: value for name, value, is_used in entries if is_used}

    def words(self, x: Point) -> list[Any]:
        """With each label as its text."""
        return [str(v) if i in self.choices else v for i, v in enumerate(self.values(x))]

    def stated(self, x: Point) -> Any:
        """As `fun` gets it: a dict if the variables have names, and otherwise a copy."""
        return self.params(x) if self.names else x.copy()

    def quantities(self, x: Points) -> Points:
        """With each label that is a number in place of its index. For one point or many."""
        x = x.copy()
        for i, listed in self.choices.items():
            if are_numbers(listed):
                x[..., i] = np.array(listed, dtype=float)[x[..., i].astype(int)]
        return x

    def vector(self, what: str, given: Any) -> Any:
        """One point as a list of numbers, if it has names or labels. Any other is left as it is."""
        if (point := self._fields(given)) is not None:
            return self._by_name(what, point, is_row=not isinstance(given, Mapping))
        return self._by_position(what, given)

    def vectors(self, what: str, given: Any) -> Any:
        """The same for one point, a list of them, or a table."""
        if self._fields(given) is None and isinstance(given, list | tuple):
            if any(self._fields(point) is not None for point in given):
                return [self.vector(what, point) for point in given]
        elif self.names or isinstance(given, Mapping):
            columns = columns_of(self._fields(given) or given)
            if columns is not None:
                rows = zip(*(column.tolist() for column in columns.values()), strict=True)
                points = [dict(zip(columns, row, strict=True)) for row in rows]
                is_row = not isinstance(given, Mapping)
                return [self._by_name(what, point, is_row) for point in points]
        return self._by_position(what, given)

    def sizes(self, what: str, given: Any) -> Any:
        """Sizes by name for some variables, as a list with None for the others."""
        if (by_name := self._fields(given)) is None:
            return given
        self._refuse_others(what, by_name)
        return [by_name.get(name) for name in self._require_names(what)]

    def adopted(self, x: Points, theirs: "Naming") -> Points:
        """Another run's points, matched by name and by label. A label that is not ours is -1."""
        columns = list(range(x.shape[1]))
        if self.names and theirs.names:
            columns = [theirs.names.index(name) for name in self.names]
        # A variable that they did not use has no value, whether or not we need one.
        x = np.where(theirs.conditions.in_use(x), x, np.nan)[:, columns]
        for i, column in enumerate(columns):
            if (given := theirs.choices.get(column)) is None:
                if i in self.choices and theirs.names:
                    raise ValueError(f"in known, {theirs.names[column]!r} is not a Choice")
            elif (own := self.choices.get(i)) is None:
                raise ValueError(f"in known, variable {column} is a Choice, but here it is not")
            else:
                places = np.array([own.index(label) if label in own else -1 for label in given])
                is_given = ~np.isnan(x[:, i])
                x[is_given, i] = places[x[is_given, i].astype(int)]
        return self.conditions.settle(x)

    def stored(self) -> dict[str, Any]:
        """As a journal's header holds it, without the fields that are empty."""
        fields = {"names": self.names, "integers": self.integers, "log": self.logs}
        choices = [[i, list(own)] for i, own in self.choices.items()]
        needs = [[i, choice, list(own)] for i, choice, own in self.conditions.needs]
        listed = {"labels": choices, "conditions": needs}
        return {name: list(own) for name, own in (fields | listed).items() if own}

    @classmethod
    def restored(cls, fields: dict[str, Any], n: int) -> "Naming":
        names = None if "names" not in fields else tuple(labels(fields["names"], n))

        def place(i: Any) -> int:
            return range(n)[whole_number("a variable's index", i, 0)]

        choices = {place(i): Choice(own).labels for i, own in fields.get("labels", ())}
        integers, logs = (map(place, fields.get(key, ())) for key in ("integers", "log"))
        needs = [Need(place(i), place(j), tuple(own)) for i, j, own in fields.get("conditions", ())]
        return cls(names, choices, tuple(integers), tuple(logs), (), Conditions(tuple(needs)))

    def _fields(self, given: Any) -> Mapping[Any, Any] | None:
        """Without names of our own, a named tuple or a Series is just a vector."""
        return (
            fields_of(given, self.names or ()) if self.names or isinstance(given, Mapping) else None
        )

    def _by_name(self, what: str, point: Mapping[Any, Any], is_row: bool) -> list[Any]:
        """A table's row may have other columns."""
        keys = [key_for(name, point) for name in self._require_names(what)]
        x, conditions = np.zeros(len(keys)), self.conditions
        # Each choice is read before the variables that depend on it.
        for _, choice, _ in conditions.needs:
            if conditions.in_use(x)[choice] and keys[choice] in point:
                x[choice] = self._entry(what, choice, point[keys[choice]])
        used = np.flatnonzero(conditions.in_use(x)).tolist()
        if missing := [keys[i] for i in used if keys[i] not in point]:
            raise ValueError(f"{what} has no value for {', '.join(map(repr, missing))}")
        if not is_row:
            self._refuse_others(what, point)
        x[used] = [self._entry(what, i, point[keys[i]]) for i in used]
        return conditions.settle(x).tolist()

    def _by_position(self, what: str, given: Any) -> Any:
        """Vectors hold indices. But with names `fun` gets labels, so a user may well give those."""
        if not (self.names and self.choices):
            return given
        table, n = np.array(given, dtype=object), len(self.names)
        is_ragged = any(np.ndim(value) for value in table.flat)
        if is_ragged or table.ndim > 2 or not table.size or (n > 1 and table.shape[-1:] != (n,)):
            return given  # The caller says what is wrong with its shape.
        rows = table.reshape(-1, n)
        entries = [(value, listed) for i, listed in self.choices.items() for value in rows[:, i]]
        are_labels = all(value in listed for value, listed in entries)
        if are_labels and not all(_is_index(*entry) for entry in entries):
            if all(_is_number(value) for value, _ in entries):
                _warn(f"{what} is read as labels, as it has numbers that are no label's index")
            points = [[self._entry(what, i, value) for i, value in enumerate(row)] for row in rows]
            return np.reshape(points, table.shape)
        for i, listed in self.choices.items():
            if (number := could_be_either(rows[:, i], listed)) is not None:
                _warn(
                    f"in {what}, {number} is read as the index of {self.names[i]!r} = "
                    f"{listed[number]!r}, and not as the label {listed[listed.index(number)]!r}"
                )
        return given

    def _require_names(self, what: str) -> tuple[str, ...]:
        if self.names is None:
            raise ValueError(f"{what} is given by name, so bounds must be a dict too")
        return self.names

    def _refuse_others(self, what: str, given: Mapping[Any, Any]) -> None:
        names = self._require_names(what)
        if others := [name for name in given if name not in names]:
            raise ValueError(f"{what} has {others[0]!r}, which is not one of {names}")

    def _entry(self, what: str, i: int, value: Any) -> Any:
        place = f"{what}[{self._require_names(what)[i]!r}] = {value!r}"
        if (own := self.choices.get(i)) is None:
            try:
                return float(value)
            except (TypeError, ValueError):
                raise ValueError(f"{place} is not a number") from None
        if np.ndim(value) == 0 and (index := place_of(value, own)) is not None:
            return index
        lost = np.ndim(value) == 0 and is_missing(value)
        hint = ". pandas reads a label such as 'NA' as missing: give known the CSV file's path"
        raise ValueError(f"{place} is not one of its labels, {own}{hint if lost else ''}")


def are_numbers(listed: Sequence[Label]) -> bool:
    return all(isinstance(label, numbers.Real) for label in listed)


def _warn(reading: str) -> None:
    message = f"{reading}. To leave no doubt, give points by name: as dicts, or a data frame"
    warnings.warn(message, UserWarning, stacklevel=7)


def _is_index(value: Any, listed: Sequence[Label]) -> bool:
    return _is_number(value) and value in range(len(listed))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def shown(value: Any, digits: int = 7) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def read_bounds(bounds: Any) -> tuple[Naming, Any]:
    """What the variables stand for, and their bounds as plain pairs."""
    names = tuple(bounds) if isinstance(bounds, Mapping) else None
    if names is not None:
        if not all(isinstance(name, str) and name for name in names):
            raise TypeError(f"the names in bounds must be text, not {names}")
        bounds = [_kind(name, bounds[name]) for name in names]
    elif isinstance(bounds, Real | Integer | Choice):
        raise TypeError(f"bounds must be a list or a dict, even of one variable: [{bounds}]")
    if not isinstance(bounds, list | tuple):
        return Naming(), bounds
    kinds = list(enumerate(bounds))
    choices = {i: own.labels for i, own in kinds if isinstance(own, Choice)}
    naming = Naming(
        names,
        choices,
        tuple(i for i, own in kinds if isinstance(own, Integer)),
        tuple(i for i, own in kinds if isinstance(own, Real | Integer) and own.log),
        conditions=read_conditions(bounds, names, choices),
    )
    return naming, list(map(_pair, bounds))


def _kind(name: str, given: Any) -> Any:
    if isinstance(given, Real | Integer | Choice):
        return given
    is_pair = isinstance(given, list | tuple | np.ndarray) and len(given) == 2
    is_pair = is_pair and not any(isinstance(side, bool) for side in given)  # They mean a Choice.
    if is_pair and all(isinstance(side, numbers.Real | None) for side in given):
        return given
    raise TypeError(
        f"bounds[{name!r}] must be a (lower, upper) pair, or an mt.Real, mt.Integer or "
        f"mt.Choice, not {given!r}"
    )


def _pair(given: Any) -> Any:
    if isinstance(given, Choice):
        return 0, len(given.labels) - 1
    return (given.lower, given.upper) if isinstance(given, Real | Integer) else given
