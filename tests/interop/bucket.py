"""Does to the bucket of a test what its owner or an intruder would: ENDPOINT ACTION."""

import contextlib
import sys

import boto3  # type: ignore[import-untyped]
from botocore.exceptions import ClientError  # type: ignore[import-untyped]

endpoint, action = sys.argv[1:]
s3 = boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1")
if action == "create":
    s3.create_bucket(Bucket="bucket", ObjectLockEnabledForBucket=True)
for version in s3.list_object_versions(Bucket="bucket").get("Versions", []):
    place = {"Bucket": "bucket", "Key": version["Key"]}
    if action == "destroy":
        s3.put_object(**place, Body=b"x" * version["Size"])
        s3.delete_object(**place)
        with contextlib.suppress(ClientError):
            s3.delete_object(**place, VersionId=version["VersionId"])
    elif action == "list" and version["Key"].endswith(".arc"):
        head = s3.head_object(**place, VersionId=version["VersionId"])
        until = head.get("ObjectLockRetainUntilDate")
        print(version["StorageClass"], "Restore" in head, int(until.timestamp()) if until else 0)
