"""The physical groups in a Gmsh file of format 4.1.

meshio keeps only the first group of each curve, and fails on a file in which some entities have none.
"""

import re
import struct
from collections.abc import Callable

Groups = dict[tuple[int, int], list[int]]
SECTION = re.compile(rb"^\$Entities\r?\n(.*?)\$EndEntities\r?\n", re.DOTALL | re.MULTILINE)


def take_groups(data: bytes) -> tuple[bytes, Groups | None]:
    """The file without its entities, and the groups of each (dimension, entity). Other formats are left as they are."""
    header = re.match(rb"\$MeshFormat\s+4\.1 ([01]) ([48])", data)
    section = SECTION.search(data)
    if header is None or section is None:
        return data, None
    take = _binary(section[1], int(header[2])) if header[1] == b"1" else _text(section[1])
    groups: Groups = {}
    for dimension, count in enumerate([take("size") for _ in range(4)]):
        for _ in range(count):
            entity = take("int")
            for _ in range(6 if dimension else 3):  # its bounding box, or its position
                take("real")
            groups[dimension, entity] = [abs(take("int")) for _ in range(take("size"))]
            for _ in range(take("size") if dimension else 0):  # its boundary
                take("int")
    return data[: section.start()] + data[section.end() :], groups


def _text(section: bytes) -> Callable[[str], int]:
    words = iter(section.split())

    def take(kind: str) -> int:
        word = next(words, b"the entities are cut short")
        return 0 if kind == "real" else int(word)

    return take


def _binary(section: bytes, size: int) -> Callable[[str], int]:
    codes = {"size": "=Q" if size == 8 else "=I", "int": "=i", "real": "=d"}
    place = 0

    def take(kind: str) -> int:
        nonlocal place
        (value,) = struct.unpack_from(codes[kind], section, place)
        place += struct.calcsize(codes[kind])
        return 0 if kind == "real" else value

    return take
