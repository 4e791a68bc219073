"""A flow, its heat and sensors, under awkward names. For tests of the command line."""

import os

from firedrake import TestFunction, dx

from scripts import Stating, parts_and_gradients_at_sensors

stating = Stating(parts_and_gradients_at_sensors)
flow, heat = stating.equations
heat.state.rename('<b>"Wärme" & co')
heat.name = "<i>heat</i>"
if "OTHER_HEAT" in os.environ:
    heat.residual += heat.state * TestFunction(heat.state.function_space()) * dx
problem = stating.problem()
