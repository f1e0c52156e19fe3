"""What the test hands to a script."""

from os import environ

ENDPOINT = environ["ENDPOINT"]
REGION = environ["AWS_DEFAULT_REGION"]
ACCESS_KEY = environ["AWS_ACCESS_KEY_ID"]
SECRET_KEY = environ["AWS_SECRET_ACCESS_KEY"]
CA_FILE = environ.get("CA_FILE")


def files_by_key(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder.parent)): path for path in files}


def place_for(key, target):
    (target / key).parent.mkdir(parents=True, exist_ok=True)
    return target / key
