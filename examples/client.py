#!/usr/bin/env python3
"""Migrates a file over gRPC, lists its copy, and recalls it.

pip install grpcio-tools
python -m grpc_tools.protoc -I proto --python_out=. --grpc_python_out=. arcd/v1/arcd.proto
ARCD_TOKEN=... PYTHONPATH=. examples/client.py HOST:PORT ca.pem /srv/data/file
"""

import os
import sys
from collections.abc import Iterable
from pathlib import Path

import grpc
from arcd.v1 import arcd_pb2 as messages
from arcd.v1 import arcd_pb2_grpc as services


def follow(events: Iterable[messages.Event]) -> None:
    """Prints a request's messages. Its outcome is in the last event, not in the gRPC status."""
    for event in events:
        if event.HasField("message"):
            print(event.message.id, event.message.text)
        elif event.HasField("done") and event.done.code >= 8:
            sys.exit(event.done.code)


def main() -> None:
    server, authority, path = sys.argv[1:]
    credentials = grpc.composite_channel_credentials(
        grpc.ssl_channel_credentials(Path(authority).read_bytes()),
        grpc.access_token_call_credentials(os.environ["ARCD_TOKEN"]),
    )
    with grpc.secure_channel(server, credentials) as channel:
        hsm = services.HsmStub(channel)
        selection = messages.Selection(names=[os.fsencode(path)])
        follow(hsm.Migrate(messages.MigrateRequest(selection=selection)))
        for data_set in hsm.ListMigrated(messages.ListRequest(selection=selection)).data_sets:
            print(data_set.copy.size_bytes, "bytes on", data_set.copy.tier)
        follow(hsm.Recall(messages.RecallRequest(selection=selection)))


if __name__ == "__main__":
    main()
