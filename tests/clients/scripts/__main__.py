"""Usage: python scripts LIBRARY FUNCTION BUCKET [FOLDER]"""

import sys
from importlib import import_module
from pathlib import Path

library, function, bucket, *folders = sys.argv[1:]
getattr(import_module(f"with_{library}"), function)(bucket, *map(Path, folders))
