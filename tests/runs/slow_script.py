"""A problem for tests of the command line. SLOW gives signals time to arrive; FIELD makes the controls a field."""

import logging
import os
import time

from catalog import conduction, distributed_source


class Pause(logging.Handler):
    def emit(self, record):
        time.sleep(float(os.environ.get("SLOW", 0)))


logging.getLogger("fdrom").addHandler(Pause())
cells = int(os.environ.get("CELLS", 8))
problem = distributed_source(16, budget=3.0) if "FIELD" in os.environ else conduction(cells)
problem.constraint_names[0] = "<script>alert(1)</script> $x_{"
