"""How much of a run its pictures and its fields for ParaView show, and how they look."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Drawing:
    width: float = 8.0  # inches, as the report's other figures have
    flat_aspect: float = 0.4  # a mesh whose height is under this share of its width is too small in half a row
    margin: float = 0.25  # of the moved part's size, around it, to show where that part lies
    held_opacity: float = 0.12  # of a face that has not moved, so that moved ones show through it
    most_fields: int = 12  # of the states, and of the controls, so that a report stays short
    most_outlined: int = 20_000  # tiles; the edges of more would hide their colours
    most_cells: int = 30_000  # in the picture of the sample; more are each only a few pixels
    most_scenarios: int = 32  # whose own states are written; of more, the mean and the deviation tell enough
    draws: int = 3  # from a posterior, which fill two rows with its deviation
    most_frames: int = 201  # of a trajectory, so that a long one does not fill the disk


DRAWING = Drawing()
