#!/usr/bin/env python3
"""`hpcva summarize`, by the checkout's own environment if tools/setup.sh has made one."""

import os
import sys
from pathlib import Path

if __name__ == "__main__":
    own = Path(__file__).resolve().parents[1] / ".venv/bin/python"
    python = str(own) if own.exists() and sys.prefix == sys.base_prefix else sys.executable
    os.execv(python, [python, "-m", "hpcva", "summarize", *sys.argv[1:]])
