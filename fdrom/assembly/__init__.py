"""Assembly on weighted sets of cells: equations → lowering → terms → kernels → patches → sums."""
