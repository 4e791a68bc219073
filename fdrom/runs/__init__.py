"""Case files, output folders, checkpoints, reports and comparisons."""
