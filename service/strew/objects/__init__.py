"""Buckets, versions and multipart uploads: the one API that S3 and REST both call."""
