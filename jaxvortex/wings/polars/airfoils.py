"""Which polars the sections and the strips of wings have, and what those polars give in a wind."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxvortex.base import inputs
from jaxvortex.base.buffer import fields_of
from jaxvortex.state.base import Record
from jaxvortex.wings.polars.polar import Polar
from jaxvortex.wings.polars.tables import Tables

FAINT = 1e-3
"""A polar with less than this share in a strip is not held to its range there."""


class SectionPolars(eqx.Module):
    """The distinct polars of one wing, and the share of each in each section."""

    tables: Tables
    shares: Float[Array, "sections polars"]

    @classmethod
    def of(cls, polar: Polar | Sequence[Polar], sections: int, dtype: np.dtype) -> "SectionPolars":
        listed: list[Any] = list(polar) if isinstance(polar, list | tuple) else [polar] * sections
        if len(listed) != sections:
            raise ValueError(
                f"polar has {len(listed)} entries, but there are {sections} sections. Give one polar, or one for each "
                "section, as by [polars[k] for k in blade.airfoil]."
            )
        for entry in listed:
            inputs.require_instance("polar", entry, Polar, "jv.read_polar(path) or jv.Polar(angle, lift, drag)")
        distinct = list({id(entry): entry for entry in listed}.values())
        shares = np.array([[entry is other for other in distinct] for entry in listed], dtype)
        tables = Tables.joined([inputs.cast_floats(entry, dtype).tables() for entry in distinct])
        return cls(tables, inputs.on_device(shares))


class Reading(NamedTuple):
    """What the polars give for each strip of the lifting lines."""

    coefficients: Float[Array, "strips 3"]
    is_beyond_angles: Bool[Array, " strips"]
    is_beyond_reynolds: Bool[Array, " strips"]


class Airfoils(eqx.Module):
    """The strips of all lifting lines. Each has one ring, and the mean of the polars that it covers."""

    ring: Int[Array, " strips"]
    polar: Int[Array, "strips blended"]
    share: Float[Array, "strips blended"]
    tables: Tables
    viscosity: Scalar | None
    system: Int[Array, " rings"] | None = eqx.field(default=None, metadata={"is_setting": False})
    """The lifting system of every ring of all the wings, or None if there is only one."""
    feels_curvature: bool = eqx.field(default=True, static=True, metadata={"is_setting": False})
    """False in the files of older releases, whose strips felt everything at the quarter chord, and go on doing so."""

    @classmethod
    def of(cls, sheets: Sequence[tuple[np.ndarray, Array, Tables]], viscosity: Scalar | None) -> "Airfoils | None":
        """From each sheet's rings, their shares of that sheet's polars, and those polars."""
        if not sheets:
            return None
        rings, shares, tables = zip(*sheets, strict=True)
        sizes = np.array([share.shape[1] for share in shares])
        numbers = (np.cumsum(sizes) - sizes)[:, None] + np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)
        polar = jnp.asarray(np.repeat(numbers, [len(ring) for ring in rings], axis=0), jnp.int32)
        share = jnp.concatenate([jnp.pad(rows, ((0, 0), (0, sizes.max() - rows.shape[1]))) for rows in shares])
        return cls(jnp.asarray(np.concatenate(rings)), polar, share, Tables.joined(tables), viscosity)

    def reynolds(self, speed: Array, chord: Array) -> Float[Array, " strips"] | None:
        return None if self.viscosity is None else speed * chord / self.viscosity

    def read(self, angle: Float[Array, " strips"], reynolds: Float[Array, " strips"] | None) -> Reading:
        logarithm = jnp.zeros_like(angle) if reynolds is None else jnp.log(jnp.maximum(reynolds, 1))
        values, *beyond = jax.vmap(jax.vmap(self.tables.at, (0, None, None)))(self.polar, angle, logarithm)
        flags = ((flag & (self.share > FAINT)).any(axis=1) for flag in beyond)
        return Reading((self.share[..., None] * values).sum(axis=1), *flags)

    def stored(self) -> dict[str, Any]:
        sizes = np.array([*self.polar.shape[-2:], *self.tables.coefficients.shape[-4:-1]])
        fields = fields_of(self) | fields_of(self.tables) | {"sizes": sizes}
        fields["feels_curvature"] = np.int32(self.feels_curvature)
        return {name: value for name, value in fields.items() if name != "tables" and value is not None}

    @classmethod
    def restored(cls, record: Record, stack: tuple[int, ...], rings: int) -> "Airfoils":
        strips, blended, polars, numbers, angles = record.array("sizes", (5,), "i").tolist()

        def read(name: str, kinds: str, *shape: int) -> Any:
            array = record.array(name, (*stack, *shape), kinds)
            return array.astype(np.int32) if kinds == "i" else array

        ring, polar = read("ring", "i", strips), read("polar", "i", strips, blended)
        if min(strips, blended, numbers, angles) < 1 or not (_is_below(ring, rings) and _is_below(polar, polars)):
            raise ValueError("its lifting lines point outside their panels or their polars")
        axes = read("angle", "f", polars, angles), read("log_reynolds", "f", polars, numbers)
        covered = read("covered", "f", polars, numbers, 2) if "covered" in record else None
        tables = Tables(*axes, read("coefficients", "f", polars, numbers, angles, 3), covered)
        viscosity = read("viscosity", "f") if "viscosity" in record else None
        system = read("system", "i", rings) if "system" in record else None
        feels_curvature = "feels_curvature" in record and bool(record.array("feels_curvature", (), "i"))
        return cls(ring, polar, read("share", "f", strips, blended), tables, viscosity, system, feels_curvature)


def _is_below(indices: np.ndarray, count: int) -> bool:
    return bool(((indices >= 0) & (indices < count)).all())


def checked_viscosity(viscosity: Any, polars: Sequence[SectionPolars | None], dtype: np.dtype) -> Scalar | None:
    if viscosity is None and any(each is not None and each.tables.needs_reynolds for each in polars):
        raise ValueError(
            "a polar has several Reynolds numbers, so the fluid's kinematic viscosity is needed. Give it in the wings' "
            "units, such as viscosity=1.5e-5 for air in metres and seconds."
        )
    if viscosity is not None and all(each is None for each in polars):
        raise ValueError("viscosity is given, but no wing has a polar, and a vortex lattice is inviscid. Give polar=.")
    return None if viscosity is None else inputs.scalar("viscosity", viscosity, "positive", dtype)
