"""The GPC's choice of moves, posed as a quadratic programme."""

import math

import numpy as np

from loopwright.controllers.predictive.qp import NearestPoint
from loopwright.controllers.predictive.sequences import fill
from loopwright.engine import Derived, Matrix, Part, Struct, Vector

_RIDGE = 1e-12  # of the Hessian's first entry: keeps it definite when moves cost nothing


class Planner(Struct):
    """Minimises |G moves - errors|^2 + move_weight |moves|^2 + limit_weight |slacks|^2 within limits.

    With L L' = G'G + move_weight I, the solver's variables are L' (moves - the best moves without limits),
    and then the scaled slacks. Its rows are the outputs, the moves, and each predicted pv plus its slack.
    """

    response: Vector = Derived("To a unit step, 1, 2, ... periods on")
    first: int = Derived("The index in `response` at which the cost begins")
    factor: Matrix = Derived("L")
    errors: Vector = Derived("The reference less the free response")
    moves: Vector = Derived()
    work: Vector = Derived()
    solver: NearestPoint = Part()

    def size_for(self, n1: int, n2: int, nu: int) -> None:
        self.first, self.factor = n1 - 1, np.zeros((nu, nu))
        self.response, self.errors = np.zeros((2, n2))
        self.moves, self.work = np.zeros((2, nu))
        self.solver.size_for(2 * nu + n2 - self.first, nu + n2 - self.first)

    def influence(self, index: int, move: int) -> float:
        """An entry of G."""
        return float(self.response[index - move]) if index >= move else 0.0

    def effect(self, index: int) -> float:
        """What the moves add to a prediction."""
        result = 0.0
        for move in range(min(len(self.moves), index + 1)):
            result += self.response[index - move] * self.moves[move]
        return result

    def divide(self, values: Vector) -> None:
        """Replace the first values with L^-1 times them."""
        for row in range(len(self.moves)):
            for column in range(row):
                values[row] -= self.factor[row, column] * values[column]
            values[row] /= self.factor[row, row]

    def add_to_moves(self, values: Vector) -> None:
        """Add L'^-1 times the first values, which it overwrites."""
        for row in range(len(self.moves) - 1, -1, -1):
            for column in range(row + 1, len(self.moves)):
                values[row] -= self.factor[column, row] * values[column]
            values[row] /= self.factor[row, row]
            self.moves[row] += values[row]

    def factorise(self, move_weight: float) -> None:
        for row in range(len(self.moves)):
            for column in range(row + 1):
                value = 0.0
                for index in range(max(self.first, row), len(self.response)):
                    value += self.response[index - row] * self.response[index - column]
                if row == 0:
                    move_weight = max(move_weight, _RIDGE * value)
                for inner in range(column):
                    value -= self.factor[row, inner] * self.factor[column, inner]
                if row == column:
                    self.factor[row, row] = math.sqrt(max(value, 0.0) + move_weight)
                else:
                    self.factor[row, column] = value / self.factor[column, column]

    def tune(self, move_weight: float, limit_weight: float) -> None:
        """Call this whenever `response` or a weight has changed."""
        self.factorise(move_weight)
        count, rows = len(self.moves), self.solver.rows
        for row in range(count):
            for move in range(count):
                rows[row, move] = 1.0 if move <= row else 0.0
                rows[count + row, move] = 1.0 if move == row else 0.0
        for slack in range(len(self.response) - self.first):
            for move in range(count):
                rows[2 * count + slack, move] = self.influence(self.first + slack, move)
            rows[2 * count + slack, count + slack] = 1.0 / math.sqrt(limit_weight)
        for row in range(len(rows)):
            self.divide(rows[row])
        self.solver.measure_rows()

    def plan_freely(self) -> None:
        """The best moves for `errors` without limits, from which `bound` measures."""
        for move in range(len(self.moves)):
            self.work[move] = 0.0
            for index in range(max(self.first, move), len(self.response)):
                self.work[move] += self.response[index - move] * self.errors[index]
        self.divide(self.work)
        fill(self.moves, 0.0)
        self.add_to_moves(self.work)

    def bound(self, row: int, value: float, low: float, high: float) -> None:
        self.solver.low[row], self.solver.high[row] = low - value, high - value

    def limit_outputs(self, out: float, first_low: float, first_high: float, low: float, high: float) -> None:
        for move in range(len(self.moves)):
            out += self.moves[move]
            self.bound(move, out, low if move else first_low, high if move else first_high)

    def limit_moves(self, reach: float) -> None:
        """The first move is left to the first output's limits."""
        for move in range(len(self.moves)):
            most = reach if move else math.inf
            self.bound(len(self.moves) + move, self.moves[move], -most, most)

    def limit_pv(self, free: Vector, low: float, high: float) -> None:
        count = len(self.moves)
        slacks = len(free) - self.first if low > -math.inf or high < math.inf else 0
        self.solver.row_count, self.solver.size = 2 * count + slacks, count + slacks
        for slack in range(slacks):
            index = self.first + slack
            self.bound(2 * count + slack, free[index] + self.effect(index), low, high)

    def plan_within_limits(self, most_iterations: int) -> bool:
        """Whether the moves are now the best within the limits."""
        solved = self.solver.solve(most_iterations)
        self.add_to_moves(self.solver.point)
        return solved
