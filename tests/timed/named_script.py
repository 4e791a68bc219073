"""A field that varies in time, under names that Matplotlib would read as broken formulas."""

import logging
import os
import time

from timed_cases import field_with_knots_on_discontinuous_cells


class Pause(logging.Handler):
    """With PAUSE, waits after the first step to be killed."""

    def emit(self, record):
        time.sleep(60 * ("PAUSE" in os.environ and "1  objective" in record.getMessage()))


logging.getLogger("fdrom").addHandler(Pause())
problem = field_with_knots_on_discontinuous_cells()
problem.controls[0].name = r"$\nothing$"
problem.constraint_names[0] = r"$a^^b$ <b>"
