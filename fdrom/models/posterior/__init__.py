"""The posterior of the controls: Laplace's Gaussian, and Markov chains that start from it."""
