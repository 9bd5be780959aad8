"""The standard normal distribution, for code that does not load scipy."""

import math

Z_95 = 1.959964  # half the width of a 95% interval, in standard errors


def normal_cdf(z: float) -> float:
    return math.erfc(-z / math.sqrt(2)) / 2
