"""A problem for tests of the command line. SLOW gives signals time to arrive; FIELD makes the controls a field."""

import logging
import os
import time
from functools import partial

from catalog import conduction, distributed_source
from fdrom.assembly import forms


class Pause(logging.Handler):
    def emit(self, record):
        time.sleep(float(os.environ.get("SLOW", 0)))


logging.getLogger("fdrom").addHandler(Pause())
# A quick machine compiles these forms before the usual patience ends.
forms.CompilerNotice = partial(forms.CompilerNotice, patience=0.1)
cells = int(os.environ.get("CELLS", 8))
problem = distributed_source(16, budget=3.0) if "FIELD" in os.environ else conduction(cells)
problem.constraint_names[0] = "<script>alert(1)</script> $x_{"
