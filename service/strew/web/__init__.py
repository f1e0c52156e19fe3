"""HTTP plumbing that the S3 and REST ports share."""
