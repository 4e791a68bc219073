"""What every layer needs: errors, MPI helpers, options and files. Nothing here loads Firedrake."""
