"""A folder for a library's large temporary files, which goes away however this process ends."""

import subprocess
import tempfile
from functools import cache

# It wakes when the other end of its input closes, as even a killed process's does.
_JANITOR = 'read -r _; rm -rf -- "$0"'
_janitors: list[subprocess.Popen[bytes]] = []


@cache
def scratch_folder() -> str:
    """Return this process's own folder under TMPDIR."""
    folder = tempfile.mkdtemp(prefix="hpcva-")
    janitor = subprocess.Popen(
        ["/bin/sh", "-c", _JANITOR, folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,  # since a launcher kills a rank's whole group
    )
    _janitors.append(janitor)
    return folder
