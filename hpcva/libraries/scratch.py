"""A folder for a library's large temporary files, which goes away however this process ends."""

import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

# It wakes when the other end of its input closes, as even a killed process's does.
_JANITOR = 'read -r _; rm -rf -- "$0"'


@contextmanager
def scratch_folder() -> Iterator[str]:
    """Yield a new folder under TMPDIR."""
    folder = tempfile.mkdtemp(prefix="hpcva-")
    with subprocess.Popen(
        ["/bin/sh", "-c", _JANITOR, folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,  # since a launcher kills a rank's whole group
    ):
        yield folder
