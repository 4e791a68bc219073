"""The choice of solver for the positive definite equations that fdrom adds: filters, norms and mesh motions."""

from dataclasses import dataclass


@dataclass(frozen=True)
class OwnSolves:
    direct_in_plane: int = 2_000_000  # unknowns up to which a factorization beats multigrid,
    direct_in_space: int = 30_000  # which is far sooner in three dimensions, where its factors fill in
    small: int = 50_000  # up to so many, one rank takes PETSc's own Cholesky factors, to spare MUMPS its set-up

    def is_direct(self, unknowns: int, dimension: int) -> bool:
        return dimension == 1 or unknowns <= (self.direct_in_plane if dimension == 2 else self.direct_in_space)


OWN_SOLVES = OwnSolves()
