"""Operators that act only every so many steps."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxvortex.base.demands import Outcome
from jaxvortex.jax_tools import any_member
from jaxvortex.operators.base import Operator, Step
from jaxvortex.state.elements import Elements


class Scheduled(Operator):
    every: int = eqx.field(static=True)

    @abc.abstractmethod
    def act(self, state: Any, step: Step) -> Outcome:
        """`apply`, for the steps at which it is due."""

    def apply(self, state: Elements, step: Step) -> Outcome:
        if self.every == 1:
            return self.act(state, step)
        is_due, act = step.number % min(self.every, 2**31 - 1) == 0, eqx.filter_jit(type(self).act)
        shapes = eqx.filter_eval_shape(act, self, state, step)
        idle = Outcome(state, *jax.tree.map(jnp.zeros_like, (shapes.demands, shapes.tallies)))

        def where_due() -> Outcome:
            return jax.tree.map(lambda new, old: jnp.where(is_due, new, old), act(self, state, step), idle)

        return lax.cond(any_member(is_due), where_due, lambda: idle)
