"""An ext4 file system in a file, which can lose all that has not been synced."""

import fcntl
import os
import struct
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

EXT4_IOC_SHUTDOWN = 0x8004587D
NOLOGFLUSH = 2
IMAGE_BYTES = 4 << 30


class Image:
    def __init__(self, directory: Path) -> None:
        self.file, self.root = directory / "disk.img", directory / "disk"
        self.root.mkdir()
        with self.file.open("wb") as file:
            file.truncate(IMAGE_BYTES)
        subprocess.check_call(["mkfs.ext4", "-q", self.file])

    @contextmanager
    def mounted(self) -> Iterator[None]:
        subprocess.check_call(["mount", "-o", "loop", self.file, self.root])
        try:
            yield
        finally:
            subprocess.check_call(["umount", self.root])

    def cut_power(self) -> None:
        """The call stops whichever file system it is given, so that is checked first."""
        root = os.open(self.root, os.O_RDONLY | os.O_DIRECTORY)
        try:
            device = os.fstat(root).st_dev
            backing = Path(
                f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/loop/backing_file"
            )
            if not backing.exists() or not self.file.samefile(backing.read_text().rstrip("\n")):
                raise OSError(f"{self.root} is not the mount of {self.file}")
            fcntl.ioctl(root, EXT4_IOC_SHUTDOWN, struct.pack("I", NOLOGFLUSH))
        finally:
            os.close(root)
