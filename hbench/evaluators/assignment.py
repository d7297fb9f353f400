"""Pairs the parts of a reply with the parts of a gold answer, where their order does not count."""

from collections.abc import Sequence
from math import inf


def best_total(weights: Sequence[Sequence[float]]) -> float:
    """The largest sum of weights in which no row or column is used twice (the Hungarian method).

    The time is linear in the longer side. SciPy has this, but is too large a dependency for hbench-lite.
    """
    if weights and len(weights) > len(weights[0]):
        weights = list(zip(*weights, strict=True))
    if not weights:
        return 0.0
    start = len(weights[0])  # a column that stands for "not placed yet"
    row_price, column_price = [0.0] * len(weights), [0.0] * (start + 1)
    row_in: dict[int, int] = {}
    for new_row in range(len(weights)):
        row_in[start], column = new_row, start
        slack = dict.fromkeys(range(start), inf)
        came_from: dict[int, int] = {}
        visited = []
        while column in row_in:
            visited.append(column)
            row = row_in[column]
            for other, least in slack.items():
                if (cost := -weights[row][other] - row_price[row] - column_price[other]) < least:
                    slack[other], came_from[other] = cost, column
            column = min(slack, key=slack.__getitem__)
            step = slack.pop(column)
            slack = {other: least - step for other, least in slack.items()}
            for each in visited:
                row_price[row_in[each]] += step
                column_price[each] -= step
        while column != start:
            row_in[column] = row_in[came_from[column]]
            column = came_from[column]
    return sum(weights[row][column] for column, row in row_in.items() if column != start)
