"""Forms → terms → kernels → patches → sums. The only user of PyOP2 and TSFC."""
