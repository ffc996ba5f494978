"""The wired model that a GPC took last, kept through restarts and online changes."""

import numpy as np

from loopwright.engine import State, Struct, Vector


class KeptModel(Struct):
    """Its room does not depend on the block's settings, since state that changes size is not carried."""

    a: Vector = State(keep=True)
    b: Vector = State(keep=True)
    a_terms: int = State(keep=True)
    b_terms: int = State(keep=True)
    period: float = State("That the model is for; zero while none is kept", keep=True)

    def size_for(self, a_room: int, b_room: int) -> None:
        self.a, self.b = np.zeros(a_room), np.zeros(b_room)

    def store(self, a: Vector, b: Vector, period: float) -> None:
        self.a_terms, self.b_terms, self.period = len(a), len(b), period
        for index in range(len(a)):
            self.a[index] = a[index]
        for index in range(len(b)):
            self.b[index] = b[index]
