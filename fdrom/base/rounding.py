"""What floating point can resolve. Margins for round-off follow from the machine's precision."""

import sys

EPSILON = sys.float_info.epsilon
# Relative. A sum of many terms, or a well-posed solve, is right to about three quarters of the digits.
ROUND_OFF = EPSILON ** (3 / 4)
# Relative. Half the digits are left of a root of a sum of squares, of a forward difference, and of an ill-posed solve.
HALF_PRECISION = EPSILON ** (1 / 2)
# Keeps a divisor from zero, and may still be squared.
TINY = sys.float_info.min ** (1 / 2)
