"""What the operators that diffuse have in common: a run needs only one of them."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
from jaxtyping import Scalar

from jaxvortex.base import inputs
from jaxvortex.base.status import warn_caller
from jaxvortex.operators.base import Operator


class Viscous(Operator):
    """An operator that diffuses the whole flow, unless its viscosity is None or zero."""

    viscosity: eqx.AbstractVar[Scalar | None]

    exchanges_strength: ClassVar[bool] = False
    """Whether it diffuses into the weak vortons that a `Remesh` would drop."""

    def check_other_operators(self, others: tuple[Operator, ...]) -> None:
        if diffusing([self]) and (rest := diffusing(others)):
            names = " and ".join(sorted(type(operator).__name__ for operator in (self, *rest)))
            warn_caller(
                f"operators holds {names}, which each diffuse the whole flow, so their viscosities add up. Give the "
                "viscosity to only one of them.",
                UserWarning,
            )


def diffusing(operators: Sequence[Operator]) -> list[Viscous]:
    """The operators whose viscosity is positive, or is traced and so may be."""
    viscous = [o for o in operators if isinstance(o, Viscous)]
    return [o for o in viscous if inputs.is_traced(o.viscosity) or bool(o.viscosity)]
