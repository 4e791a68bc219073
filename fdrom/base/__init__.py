"""What every layer needs: errors, MPI helpers, options and files. Nothing here loads Firedrake."""

from fdrom.arrays import Array
from fdrom.base.blocks import side_by_side, split, stacked
from fdrom.base.control_layout import WHOLE, ControlLayout
from fdrom.base.counters import COMPILATION, Counters
from fdrom.base.errors import FdromError, InputError, MismatchError, SingularError, SolveError, StorageError
from fdrom.base.options import Options, ReductionOptions
from fdrom.base.parallel import Comm, anywhere, destroy, largest, norm, numbered, on_root, together, total, world
