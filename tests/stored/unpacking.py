"""The stored files, of which the larger ones are packed."""

import lzma
from pathlib import Path

STORED = Path(__file__).parent


def unpacked(name, folder):
    target = folder / Path(name).name
    target.write_bytes(lzma.decompress((STORED / f"{name}.xz").read_bytes()))
    return target
