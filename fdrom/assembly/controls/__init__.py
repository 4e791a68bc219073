"""From the flat vector of controls to the coefficients that the forms read."""
