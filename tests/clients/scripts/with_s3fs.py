from given import ACCESS_KEY, CA_FILE, ENDPOINT, REGION, SECRET_KEY, files_by_key, place_for
from s3fs import S3FileSystem

fs = S3FileSystem(
    endpoint_url=ENDPOINT,
    key=ACCESS_KEY,
    secret=SECRET_KEY,
    client_kwargs={"region_name": REGION, "verify": CA_FILE},
)


def create(bucket):
    fs.mkdir(bucket)


def upload(bucket, folder):
    for key, path in files_by_key(folder).items():
        fs.put_file(path, f"{bucket}/{key}", chunksize=5 << 20)


def download(bucket, target):
    for name in fs.find(bucket):
        fs.get_file(name, place_for(name.removeprefix(f"{bucket}/"), target))


def habits(bucket, folder):
    """Appending, seeking, exclusive creation, moving and removing."""
    key, path = max(files_by_key(folder).items(), key=lambda item: item[1].stat().st_size)
    with fs.open(f"{bucket}/{key}", "ab", block_size=5 << 20) as file:
        file.write(b"the end")
    fs.mv(f"{bucket}/{key}", f"{bucket}/moved")
    with fs.open(f"{bucket}/moved") as file:
        file.seek(-100_007, 2)
        assert file.read() == path.read_bytes()[-100_000:] + b"the end"
    try:
        fs.pipe_file(f"{bucket}/moved", b"other", mode="create")
    except FileExistsError:
        pass
    else:
        raise AssertionError("an existing file was replaced")
    fs.rm(f"{bucket}/{folder.name}", recursive=True)
    assert fs.ls(bucket, refresh=True) == [f"{bucket}/moved"]
