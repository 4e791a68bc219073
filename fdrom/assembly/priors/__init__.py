"""The priors of the controls, as Gaussians with sparse matrices."""
