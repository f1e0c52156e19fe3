import pyarrow
from given import ACCESS_KEY, CA_FILE, ENDPOINT, REGION, SECRET_KEY, files_by_key, place_for
from pyarrow import parquet
from pyarrow.fs import FileSelector, S3FileSystem

fs = S3FileSystem(
    endpoint_override=ENDPOINT,
    region=REGION,
    access_key=ACCESS_KEY,
    secret_key=SECRET_KEY,
    tls_ca_file_path=CA_FILE,
    allow_bucket_creation=True,
)


def create(bucket):
    fs.create_dir(bucket)


def upload(bucket, folder):
    for key, path in files_by_key(folder).items():
        with fs.open_output_stream(f"{bucket}/{key}") as stream:
            stream.write(path.read_bytes())


def download(bucket, target):
    for item in fs.get_file_info(FileSelector(bucket, recursive=True)):
        if item.is_file:
            with fs.open_input_stream(item.path) as stream:
                place_for(item.path.removeprefix(f"{bucket}/"), target).write_bytes(stream.read())


def habits(bucket, folder):
    """A partitioned Parquet data set, read whole and by a filter; removing folders."""
    towns = ["São Paulo", "a/b", "50%"] * 10_000
    table = pyarrow.table({"row": range(len(towns)), "town": towns})
    root = f"{bucket}/table"
    parquet.write_to_dataset(table, root, partition_cols=["town"], filesystem=fs)
    assert parquet.read_table(root, filesystem=fs).sort_by("row").to_pydict() == table.to_pydict()
    some = parquet.read_table(root, filesystem=fs, filters=[("town", "=", "a/b"), ("row", "<", 9)])
    assert some["row"].to_pylist() == [1, 4, 7]
    fs.delete_dir(f"{bucket}/{folder.name}")
    assert [item.path for item in fs.get_file_info(FileSelector(bucket))] == [root]
