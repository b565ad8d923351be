"""Small dense algebra, in place, on floats or on lanes."""

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import routine
from saemkit.kernels.numerics._lanes import sqrt


@routine
def cholesky(matrix: Array, size: int) -> None:
    """The lower triangle of the leading `size` rows becomes its Cholesky factor."""
    for row in range(size):
        for column in range(row + 1):
            rest = matrix[row, column]
            for k in range(column):
                rest -= matrix[row, k] * matrix[column, k]
            matrix[row, column] = sqrt(rest) if row == column else rest / matrix[column, column]


@routine
def cholesky_solve(lower: Array, vector: Array, size: int) -> None:
    for row in range(size):
        for k in range(row):
            vector[row] -= lower[row, k] * vector[k]
        vector[row] /= lower[row, row]
    for row in range(size - 1, -1, -1):
        for k in range(row + 1, size):
            vector[row] -= lower[k, row] * vector[k]
        vector[row] /= lower[row, row]


@routine
def invert_lower(lower: Array, inverse: Array) -> None:
    for row in range(len(inverse)):
        inverse[row, row] = 1.0 / lower[row, row]
        for column in range(row):
            rest = 0.0
            for k in range(column, row):
                rest -= lower[row, k] * inverse[k, column]
            inverse[row, column] = rest * inverse[row, row]
            inverse[column, row] = 0.0


@routine
def multiply(left: Array, right: Array, product: Array) -> None:
    for row in range(product.shape[0]):
        for column in range(product.shape[1]):
            entry = 0.0
            for k in range(len(right)):
                entry += left[row, k] * right[k, column]
            product[row, column] = entry
