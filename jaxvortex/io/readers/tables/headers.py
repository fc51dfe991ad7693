"""The meaning of each column in a table of points, from a header or from the caller."""

import re
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import NamedTuple

from jaxvortex.io.readers.tables.tokens import COMMENT, SEPARATORS, split, without_empty_end
from jaxvortex.io.text import Line, TextError, quoted

AXES = ("x", "y", "z")
STRENGTHS = ("strength_x", "strength_y", "strength_z")
_CURVES = ("filament", "loop", "ring", "curve", "line")
_POSITIONS = ("pos", "position", "coord", "coordinate")
_SPELLINGS = {
    **{
        axis: (axis, f"points{k}", *(axis + word for word in _POSITIONS), *(word + axis for word in _POSITIONS))
        for k, axis in enumerate(AXES)
    },
    "core_radius": ("coreradius", "core", "coresize", "radius", "rcore", "rc", "sigma", "σ"),
}
_FILAMENT_SPELLINGS = _SPELLINGS | {
    "circulation": ("circulation", "circ", "gamma", "γ"),
    "id": ("id", *(curve + end for curve in _CURVES for end in ("", "id", "no", "number", "index"))),
}
_PARTICLE_SPELLINGS = _SPELLINGS | {"time": ("t", "time", "step", "timestep", "frame")}
_FILAMENT_ROLES, _PARTICLE_ROLES = (
    {spelling: role for role, spellings in kind.items() for spelling in spellings}
    for kind in (_FILAMENT_SPELLINGS, _PARTICLE_SPELLINGS)
)
_VECTORS = dict.fromkeys(("strength", "gamma", "γ", "alpha", "α", "circulation", "a", "g", "s"), STRENGTHS)
_VECTORS |= dict.fromkeys(("x", *_POSITIONS), AXES)
_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]|[/_]([µμnmck]?m(?:\^?[2²][/_]s)?)$")
_BARE_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]|(?:[µμnmck]?m|ft|in)(?:\^?[2²]/s)?|[-=:]+")
_TWO_WORDS = re.compile(rf"\b(core|{'|'.join(_CURVES)}) (radius|size|id|no|number|index)\b", re.IGNORECASE)


class Header(NamedTuple):
    line: int | None
    names: list[str]
    roles: list[str | None]
    """The quantity in each column, or None for a column that is not used."""

    @property
    def unused(self) -> list[str]:
        return [name for name, role in zip(self.names, self.roles, strict=True) if name and not role]


class Vocabulary(NamedTuple):
    """The names that one kind of table may give its columns."""

    roles: Callable[[list[str]], list[str | None]]
    example: str


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", _UNIT.sub("", name)).casefold()


def role_of(name: str) -> str | None:
    return _FILAMENT_ROLES.get(_bare(name))


def _filament_roles(names: list[str]) -> list[str | None]:
    roles = [role_of(name) for name in names]
    if roles.count("id") > 1:  # Beside "filament", a plain "id" numbers the points.
        return [None if _bare(name) == "id" else role for name, role in zip(names, roles, strict=True)]
    return roles


def _particle_roles(names: list[str]) -> list[str | None]:
    bare, known = [_bare(name) for name in names], dict(_PARTICLE_ROLES)
    for stem, roles in _VECTORS.items():  # The first stem wins: beside gamma_x, a_x is something else.
        for ends in ("xyz", "012", "123"):
            components = [stem + end for end in ends]
            if set(components) <= set(bare) and not any(known.get(name) in roles for name in bare):
                known |= dict(zip(components, roles, strict=True))
    return [known.get(name) for name in bare]


FILAMENTS = Vocabulary(_filament_roles, "x y z circulation core_radius id")
PARTICLES = Vocabulary(_particle_roles, "x y z strength_x strength_y strength_z core_radius")


def how_to_name(vocabulary: Vocabulary) -> str:
    """The advice for unnamed columns. It assumes no order, because they may be shuffled, or not Cartesian."""
    other_way = ", or pass these names as columns" if vocabulary is FILAMENTS else ""
    return (
        "If each line is one point in Cartesian coordinates, give a header that names every column in its true order, "
        f"with names like {vocabulary.example!r}{other_way}."
    )


def header_in(line: Line, vocabulary: Vocabulary) -> Header | None:
    """The line as a header, if it names x, y and z. It may be a comment, and start with a label like "columns:"."""
    text = line.text[match.end() :].lstrip() if (match := COMMENT.match(line.text)) else line.text
    text = re.sub(r"^\s*[A-Za-z]{2,}\s*(?:=|:(?!\d))\s*", "", text)
    for separator in SEPARATORS:
        joined = re.sub(r"(?<=\S) +(?=[(\[])", "", _TWO_WORDS.sub(r"\1_\2", text)) if separator == " " else text
        names = without_empty_end(split(joined, separator))
        roles = vocabulary.roles(names)
        if set(AXES) <= set(roles):
            return Header(line.number, names, roles)
    return None


def is_units_row(cells: list[str]) -> bool:
    """Whether the cells are units, or a rule of dashes. Numbers in brackets are neither."""
    return (
        bool(cells) and all(_BARE_UNIT.fullmatch(cell) for cell in cells) and not re.match(r"[(\[][-+.]?\d", cells[0])
    )


def require_distinct(header: Header) -> None:
    for role in dict.fromkeys(role for role in header.roles if role not in (None, "time")):
        same = [quoted(name) for name, other in zip(header.names, header.roles, strict=True) if other == role]
        if len(same) > 1:
            raise TextError(header.line, f"both {same[0]} and {same[1]} name the {role}. Rename the one that is not.")


def require_one_unit(header: Header, units_row: list[str]) -> None:
    units = [(match[1] or match[2] or "") if (match := _UNIT.search(name)) else "" for name in header.names]
    lengths = {
        unit.strip("()[] "): role
        for row in (units, units_row)
        for role, unit in zip(header.roles, row, strict=False)
        if role in (*AXES, "core_radius") and unit.strip("()[] -=:")
    }
    if len({unit.casefold() for unit in lengths}) > 1:
        found = " and ".join(f"{role} is in {unit}" for unit, role in lengths.items())
        raise TextError(header.line, f"{found}. Units are not converted, so give all lengths in the same one.")


def header_from(columns: Sequence[str | EllipsisType | None]) -> Header:
    """The caller's own names for the columns, without the `...` that may end them."""
    example = 'as in columns=["id", "x", "y", "z", None, "circulation", "core_radius"]'
    if isinstance(columns, str) or not isinstance(columns, Sequence):
        raise TypeError(f"columns is {columns!r}. Give a list with a name or None for each, {example}.")
    names = columns[:-1] if columns and columns[-1] is ... else columns
    roles = [role_of(name) if isinstance(name, str) else None for name in names]
    for name, role in zip(names, roles, strict=True):
        if name is not None and role is None:
            raise ValueError(f"columns has the unknown name {name!r}. Use None to skip a column, {example}.")
    used = [role for role in roles if role]
    if not set(AXES) <= set(used) or len(set(used)) < len(used):
        raise ValueError(f"columns is {columns!r}. Name x, y and z, and nothing twice, {example}.")
    return Header(None, [str(name or "") for name in names], roles)
