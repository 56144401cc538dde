"""Writing a file so that readers see the old content or the new, never a part."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from sarscore.errors import SarscoreError


def write_atomically(path: str | os.PathLike[str], data: str | bytes) -> None:
    """Replace `path` with `data` (text as UTF-8), creating its folder if need be."""
    target = Path(os.path.realpath(Path(path).expanduser()))  # write through a link, not over it
    # In the same folder, since a rename is atomic only within one file system.
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            file.write(data.encode() if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise SarscoreError(
            f"Cannot write {path}: {error.strerror or error}. Choose a file in a folder you can write to."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
