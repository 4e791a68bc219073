"""For tests of the command line: the problem that `CASE` names."""

import os

from firedrake import UnitSquareMesh

from field_cases import WIDE, shaft, sink

problem = shaft(UnitSquareMesh(10, 10), (2, 4)) if os.environ["CASE"] == "shape" else sink(radii=[0.1, 0.05, WIDE])
