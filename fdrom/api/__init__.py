"""`Problem`, `minimize`, `solve`, `check` and `Result`: they wire the layers below together."""
