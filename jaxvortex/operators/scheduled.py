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

    @property
    def _catches_up(self) -> bool:
        """Whether it acts for the time that has passed, and so must act once more where a run ends."""
        return False

    def apply(self, state: Elements, step: Step) -> Outcome:
        if self.every == 1:
            return self.act(state, step)
        is_due, act = step.number % min(self.every, 2**31 - 1) == 0, eqx.filter_jit(type(self).act)
        if self._catches_up and self.every in step._cycles:
            is_due = step._cycles[self.every].is_due
        shapes = eqx.filter_eval_shape(act, self, state, step)
        idle = Outcome(state, *jax.tree.map(jnp.zeros_like, (shapes.demands, shapes.tallies)))

        def where_due() -> Outcome:
            return jax.tree.map(lambda new, old: jnp.where(is_due, new, old), act(self, state, step), idle)

        return lax.cond(any_member(is_due), where_due, lambda: idle)
