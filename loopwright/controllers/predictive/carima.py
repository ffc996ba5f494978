"""The GPC's model of its process, and the predictions that follow from it."""

import math

import numpy as np

from loopwright.controllers.predictive.sequences import fill, push, total
from loopwright.engine import Derived, State, Struct, Vector, helper


@helper
def step_response(a: Vector, b: Vector, response: Vector) -> None:
    """Fill in the output 1, 2, ... periods after a unit step. b[0] is zero."""
    forcing = 0.0
    for index in range(len(response)):
        forcing += b[index + 1] if index + 1 < len(b) else 0.0
        value = forcing
        for lag in range(1, min(len(a), index + 1)):
            value -= a[lag] * response[index - lag]
        response[index] = value / a[0]


@helper
def _effect(coefficients: Vector, history: Vector, ahead: int) -> float:
    """What a history, which ends `ahead` periods before some sample, adds to that sample."""
    result = 0.0
    for lag in range(ahead, len(coefficients)):
        result += coefficients[lag] * history[lag - ahead]
    return result


class Carima(Struct):
    """a(z) dy = b(z) du + d(z) dv + t(z) e, where dy is the change of y over a period and e is white noise.

    It holds only changes, so neither the operating point nor a change of model can move the output.
    """

    a: Vector = Derived("With a[0] = 1, and room for a longer model")
    b: Vector = Derived()
    a_terms: int = Derived("Zero while there is no model")
    b_terms: int = Derived()
    d: Vector = Derived()
    d_rest: float = Derived("a(1) of the model that `d` was given for")
    t: Vector = Derived()

    pv_changes: Vector = State("Newest first")
    moves: Vector = State()
    load_changes: Vector = State()
    surprises: Vector = State("e")
    coming: Vector = Derived("The changes of y that are predicted")
    free: Vector = Derived("y over the horizon, if u and v stay where they are")

    def size_for(self, a_room: int, b_room: int, horizon: int) -> None:
        """Call this once `d` and `t` are set."""
        self.a, self.pv_changes = np.zeros((2, a_room))
        self.b, self.moves = np.zeros((2, b_room))
        self.load_changes, self.surprises = np.zeros(len(self.d)), np.zeros(len(self.t))
        self.coming, self.free = np.zeros((2, horizon))

    def differs_from(self, a: Vector, b: Vector) -> bool:
        if len(a) != self.a_terms or len(b) != self.b_terms:
            return True
        differences = 0
        for index in range(len(a)):
            differences += self.a[index] != a[index] / a[0]
        for index in range(len(b)):
            differences += self.b[index] != b[index] / a[0]
        return differences > 0

    def install(self, a: Vector, b: Vector) -> None:
        self.a_terms, self.b_terms = len(a), len(b)
        for index in range(len(self.a)):
            self.a[index] = a[index] / a[0] if index < len(a) else 0.0
        for index in range(len(self.b)):
            self.b[index] = b[index] / a[0] if index < len(b) else 0.0

    def load_scale(self) -> float:
        """The factor on `d` that keeps the disturbance's static gain when `a` is replaced."""
        return total(self.a) / self.d_rest if abs(self.d_rest) > 1e-12 else 1.0

    def observe(self, pv_change: float, move: float, load_change: float) -> None:
        """Take in the last period. A `pv_change` of NaN was not measured, and the model's own stands in."""
        push(self.moves, move)
        push(self.load_changes, load_change)
        expected = (
            _effect(self.b[: self.b_terms], self.moves, 1)
            - _effect(self.a[: self.a_terms], self.pv_changes, 1)
            + _effect(self.d, self.load_changes, 0) * self.load_scale()
            + _effect(self.t, self.surprises, 1)
        )
        change = expected if math.isnan(pv_change) else pv_change
        push(self.pv_changes, change)
        push(self.surprises, change - expected if self.a_terms else 0.0)

    def come_to_rest(self) -> None:
        fill(self.pv_changes, 0.0)
        fill(self.surprises, 0.0)

    def predict(self, pv: float) -> None:
        """Fill in `free`."""
        a, b, load_scale = self.a[: self.a_terms], self.b[: self.b_terms], self.load_scale()
        for index in range(len(self.free)):
            ahead = index + 1
            change = (
                _effect(b, self.moves, ahead + 1)
                - _effect(a, self.pv_changes, ahead)
                + _effect(self.d, self.load_changes, ahead) * load_scale
                + _effect(self.t, self.surprises, ahead)
            )
            for lag in range(1, min(len(a), ahead)):
                change -= a[lag] * self.coming[index - lag]
            self.coming[index] = change
            pv += change
            self.free[index] = pv
