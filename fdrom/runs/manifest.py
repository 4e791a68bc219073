"""The list of a checkpoint's files. It is checked without Firedrake, so that a damaged one is refused at once."""

import hashlib
import json
from pathlib import Path
from typing import Any

from fdrom.base import InputError
from fdrom.base.storage import check_format, read_json

FORMAT = 4
MANIFEST = "checkpoint.json"


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def read_manifest(folder: Path) -> dict[str, Any]:
    record = read_json(folder / MANIFEST)
    check_format(record, FORMAT, folder / MANIFEST)
    if record.get("sha256") != digest(record.get("content")):
        raise InputError(f"{folder / MANIFEST} is damaged: its checksum is wrong")
    for name, expected in record["content"]["files"].items():
        try:
            with (folder / name).open("rb") as file:
                found = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise InputError(f"the checkpoint is damaged: cannot read {folder / name}: {error.strerror}") from error
        if found != expected:
            raise InputError(f"the checkpoint is damaged: the checksum of {folder / name} is wrong")
    return record["content"]
