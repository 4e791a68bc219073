"""What a user states, checked, and no more."""
