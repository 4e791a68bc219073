"""One reduced model for many steady scenarios, which a full pass confirms."""
