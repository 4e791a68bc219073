"""Forms → terms → kernels → patches → sums."""
