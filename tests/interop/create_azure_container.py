"""Creates the Azure container at the given URL, which object_store has no call for."""

import base64
import hmac
import http.client
import os
import sys
from email.utils import formatdate
from urllib.parse import urlsplit


def main() -> None:
    url, account = urlsplit(sys.argv[1]), os.environ["AZURE_STORAGE_ACCOUNT_NAME"]
    headers = {"x-ms-date": formatdate(usegmt=True), "x-ms-version": "2021-08-06"}
    own = "".join(f"{name}:{value}\n" for name, value in headers.items())
    signed = "PUT" + "\n" * 12 + own + f"/{account}{url.path}\nrestype:container"
    key = base64.b64decode(os.environ["AZURE_STORAGE_ACCOUNT_KEY"])
    signature = base64.b64encode(hmac.digest(key, signed.encode(), "sha256")).decode()
    headers["Authorization"] = f"SharedKey {account}:{signature}"
    connection = http.client.HTTPConnection(url.netloc)
    connection.request("PUT", f"{url.path}?restype=container", headers=headers)
    answer = connection.getresponse()
    if answer.status != http.client.CREATED:
        sys.exit(answer.read().decode())


if __name__ == "__main__":
    main()
