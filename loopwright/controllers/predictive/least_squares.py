"""Recursive least squares on a factored covariance."""

import numpy as np

from loopwright.controllers.predictive.sequences import fill
from loopwright.engine import Derived, Matrix, State, Struct, Vector


class LeastSquares(Struct):
    """Bierman's update of P = U D U', which rounding cannot make indefinite."""

    estimate: Vector = State(keep=True)
    upper: Matrix = State("U, which has ones on its diagonal", keep=True)
    diagonal: Vector = State("D", keep=True)
    loss: float = State("The weighted sum of the squared residuals", keep=True)
    weight: float = State("The sum of the samples' weights", keep=True)
    correction: Vector = Derived()

    def size_for(self, count: int, covariance: float) -> None:
        self.estimate, self.diagonal, self.correction = np.zeros((3, count))
        self.upper = np.zeros((count, count))
        self.clear(covariance)

    def clear(self, covariance: float) -> None:
        fill(self.estimate, 0.0)
        fill(self.diagonal, covariance)
        for row in range(len(self.estimate)):
            for column in range(len(self.estimate)):
                self.upper[row, column] = 1.0 if row == column else 0.0
        self.loss = self.weight = 0.0

    def predict(self, regressors: Vector) -> float:
        result = 0.0
        for index in range(len(regressors)):
            result += self.estimate[index] * regressors[index]
        return result

    def projection(self, direction: Vector, column: int) -> float:
        result = 0.0
        for row in range(column + 1):
            result += self.upper[row, column] * direction[row]
        return result

    def spread(self, direction: Vector) -> float:
        """direction' P direction"""
        result = 0.0
        for column in range(len(direction)):
            part = self.projection(direction, column)
            result += self.diagonal[column] * part * part
        return result

    def squared_length(self, column: int) -> float:
        result = 0.0
        for row in range(column + 1):
            result += self.upper[row, column] * self.upper[row, column]
        return result

    def trace(self) -> float:
        result = 0.0
        for column in range(len(self.diagonal)):
            result += self.diagonal[column] * self.squared_length(column)
        return result

    def update(self, regressors: Vector, error: float) -> None:
        """Take in a sample whose prediction was off by `error`."""
        variance = 1.0  # of the prediction, in units of the noise's
        for column in range(len(regressors)):
            part = self.projection(regressors, column)
            scaled, before = self.diagonal[column] * part, variance
            variance += scaled * part
            self.diagonal[column] *= before / variance
            for row in range(column):
                old = self.upper[row, column]
                self.upper[row, column] = old - part / before * self.correction[row]
                self.correction[row] += old * scaled
            self.correction[column] = scaled
        for index in range(len(regressors)):
            self.estimate[index] += self.correction[index] / variance * error
        self.loss += error * error / variance
        self.weight += 1.0

    def forget(self, factor: float, largest_trace: float) -> None:
        """Discount the past. Each column has its share of the bound, so excited ones go on forgetting."""
        share = largest_trace / len(self.diagonal)
        for column in range(len(self.diagonal)):
            self.diagonal[column] = min(self.diagonal[column] / factor, share / self.squared_length(column))
        self.loss *= factor
        self.weight *= factor
