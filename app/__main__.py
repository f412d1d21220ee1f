"""``python -m app``."""

import sys
from pathlib import Path

if __name__ == "__main__":
    # Python puts the working folder first on the path, where a user's own meshes/ would hide our package.
    if Path.cwd() != Path(__file__).parents[1]:
        sys.path[:] = [entry for entry in sys.path if entry != str(Path.cwd())]

    from app.cli import main

    main()
