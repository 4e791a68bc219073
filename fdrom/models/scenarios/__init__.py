"""Many steady scenarios in one basis, which stands in for the full solves until they must confirm the optimum."""
