"""A quadratic programme, solved without allocation and in a bounded number of iterations."""

import math

import numpy as np

from loopwright.controllers.predictive.sequences import fill
from loopwright.engine import Derived, Matrix, Struct, Vector, helper

_TOLERANCE = 1e-10  # of a constraint, as a share of the distance from the origin
_DEPENDENT = 1e-22  # the squared sine of the angle below which a normal lies among the active ones


@helper
def _rotate(matrix: Matrix, row: int, first: int, end: int, cosine: float, sine: float) -> None:
    """A Givens rotation of some columns of a row and the one below it."""
    for column in range(first, end):
        upper, lower = matrix[row, column], matrix[row + 1, column]
        matrix[row, column] = cosine * upper + sine * lower
        matrix[row + 1, column] = cosine * lower - sine * upper


class NearestPoint(Struct):
    """Finds the point nearest the origin for which low <= rows point <= high.

    Every strictly convex quadratic programme takes this form after a change of variables. The method is
    Goldfarb and Idnani's: begin at the origin, and make the worst broken constraint active, dropping any
    active one whose multiplier reaches zero on the way. The active normals are kept as a QR factorisation.
    """

    rows: Matrix = Derived()
    lengths: Vector = Derived("Of the rows")
    low: Vector = Derived()
    high: Vector = Derived()
    point: Vector = Derived()
    row_count: int = Derived("The rows in use")
    size: int = Derived("The variables in use")
    iterations: int = Derived()

    active_count: int = Derived()
    active_rows: Vector = Derived()
    is_active: Vector = Derived("By row")
    multipliers: Vector = Derived()
    basis: Matrix = Derived("Orthonormal rows, of which the first span the active normals")
    triangle: Matrix = Derived("The active normals in that basis, one a column")
    normal: Vector = Derived("The entering normal in that basis")
    exchange: Vector = Derived("How fast each multiplier falls as the entering one rises")

    def size_for(self, rows: int, variables: int) -> None:
        self.rows = np.zeros((rows, variables))
        self.lengths, self.low, self.high, self.is_active = np.zeros((4, rows))
        self.point, self.active_rows, self.multipliers, self.normal, self.exchange = np.zeros((5, variables))
        self.basis, self.triangle = np.zeros((2, variables, variables))

    def measure_rows(self) -> None:
        """Call this whenever `rows` has changed."""
        for row in range(len(self.lengths)):
            squares = 0.0
            for column in range(len(self.point)):
                squares += self.rows[row, column] * self.rows[row, column]
            self.lengths[row] = math.sqrt(squares)

    def excess(self, row: int) -> float:
        """How far the point lies above the row's upper bound or, negative, below its lower one."""
        value = 0.0
        for column in range(self.size):
            value += self.rows[row, column] * self.point[column]
        return float((max(0.0, value - self.high[row]) + min(0.0, value - self.low[row])) / self.lengths[row])

    def worst_row(self) -> int:
        worst, distance = -1, 0.0
        for column in range(self.size):
            distance = max(distance, _TOLERANCE * abs(self.point[column]))
        for row in range(self.row_count):
            broken = 0.0 if self.is_active[row] else abs(self.excess(row))
            if broken > distance:
                worst, distance = row, broken
        return worst

    def express(self, row: int, sign: float) -> float:
        """Fill in `normal` and `exchange`, and return the square of the normal's free part."""
        free = 0.0
        for axis in range(self.size):
            value = 0.0
            for column in range(self.size):
                value += self.basis[axis, column] * self.rows[row, column]
            self.normal[axis] = sign * value / self.lengths[row]
            if axis >= self.active_count:
                free += self.normal[axis] * self.normal[axis]
        for place in range(self.active_count - 1, -1, -1):
            value = self.normal[place]
            for later in range(place + 1, self.active_count):
                value -= self.triangle[place, later] * self.exchange[later]
            self.exchange[place] = value / self.triangle[place, place]
        return free

    def move(self, length: float) -> None:
        for axis in range(self.active_count, self.size):
            for column in range(self.size):
                self.point[column] += length * self.normal[axis] * self.basis[axis, column]
        for place in range(self.active_count):
            self.multipliers[place] = max(0.0, self.multipliers[place] - length * self.exchange[place])

    def activate(self, row: int, multiplier: float) -> None:
        place, normal = self.active_count, self.normal
        for axis in range(self.size - 2, place - 1, -1):
            if normal[axis + 1] != 0.0:
                length = math.hypot(normal[axis], normal[axis + 1])
                _rotate(self.basis, axis, 0, self.size, normal[axis] / length, normal[axis + 1] / length)
                normal[axis] = length
        for axis in range(place + 1):
            self.triangle[axis, place] = normal[axis]
        self.active_rows[place], self.multipliers[place], self.is_active[row] = row, multiplier, 1.0
        self.active_count += 1

    def drop(self, place: int) -> None:
        self.is_active[int(self.active_rows[place])] = 0.0
        self.active_count -= 1
        for column in range(place, self.active_count):
            self.active_rows[column] = self.active_rows[column + 1]
            self.multipliers[column] = self.multipliers[column + 1]
            for axis in range(column + 2):
                self.triangle[axis, column] = self.triangle[axis, column + 1]
        for axis in range(place, self.active_count):
            upper, lower = self.triangle[axis, axis], self.triangle[axis + 1, axis]
            length = math.hypot(upper, lower)
            _rotate(self.triangle, axis, axis, self.active_count, upper / length, lower / length)
            _rotate(self.basis, axis, 0, self.size, upper / length, lower / length)

    def enforce(self, row: int, most_iterations: int) -> bool:
        """Bring the point onto a broken constraint. False if that is impossible, or takes too long."""
        sign, multiplier = -math.copysign(1.0, self.excess(row)), 0.0
        while self.iterations < most_iterations:
            self.iterations += 1
            free = self.express(row, sign)
            length = abs(self.excess(row)) / free if free > _DEPENDENT else math.inf
            leaving = -1
            for place in range(self.active_count):
                if self.exchange[place] > 0.0 and self.multipliers[place] / self.exchange[place] < length:
                    length, leaving = self.multipliers[place] / self.exchange[place], place
            if not math.isfinite(length):
                return False
            self.move(length)
            multiplier += length
            if leaving < 0:
                self.activate(row, multiplier)
                return True
            self.drop(leaving)
        return False

    def reset_basis(self) -> None:
        for axis in range(self.size):
            for column in range(self.size):
                self.basis[axis, column] = 1.0 if axis == column else 0.0

    def solve(self, most_iterations: int) -> bool:
        """Whether `point` is the solution. If not, it is the nearest that meets some of the constraints."""
        fill(self.point, 0.0)
        fill(self.is_active, 0.0)
        self.active_count = self.iterations = 0
        while True:
            row = self.worst_row()
            if row < 0:
                return True
            if self.iterations == 0:
                self.reset_basis()
            if not self.enforce(row, most_iterations):
                return False
