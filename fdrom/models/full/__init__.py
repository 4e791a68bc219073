"""The full model: solves on the whole mesh, and their first and second derivatives."""
