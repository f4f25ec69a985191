"""The web console's pages of one very large directory."""

import html
import http.client
import re
import ssl
import statistics
import tempfile
import time
import urllib.parse
from pathlib import Path

from harness import ARCD, HSEND, daemon, running, shell, show

PORT = 18480


class Visitor:
    """An administrator who has signed in."""

    def __init__(self, work: Path) -> None:
        self.context = ssl.create_default_context(cafile=work / "site/tls/ca.pem")
        self.cookie = ""
        shell(work, f"{ARCD} token site $(id -u) > token")
        answer = self.send("/sign-in", f"token={(work / 'token').read_text().strip()}")
        self.cookie = answer.headers["set-cookie"].split(";")[0]

    def send(self, address: str, form: str | None = None) -> http.client.HTTPResponse:
        connection = http.client.HTTPSConnection("127.0.0.1", PORT, context=self.context)
        connection.request("POST" if form else "GET", address, form, {"Cookie": self.cookie})
        return connection.getresponse()

    def milliseconds(self, address: str, wanted: str) -> float:
        def once() -> float:
            start = time.perf_counter()
            text = html.unescape(re.sub("<[^>]*>", " ", self.send(address).read().decode()))
            assert wanted in text, text
            return 1000 * (time.perf_counter() - start)

        return statistics.median(once() for _ in range(5))


def pages(scratch: Path, files: int) -> None:
    with tempfile.TemporaryDirectory(dir=scratch) as directory:
        work = Path(directory)
        (work / "data/many").mkdir(parents=True)
        for number in range(files):
            (work / f"data/many/{number:07}").touch()
        with daemon(work, toml=f'[web]\nlisten = "127.0.0.1:{PORT}"\n'):
            shell(work, f"{HSEND} backup ./data")
        with running(work) as process:
            visitor, figures = Visitor(work), {"peak MB at the start": process.peak()}
            folder = "/files?path=" + urllib.parse.quote(str(work / "data/many"))
            last, late = f"{files - 1:07}", f"&from={files - 50:07}"
            for name, address, wanted in [
                ("first page now", folder, "0000099"),
                ("last page now", folder + late, last),
                ("first page of a snapshot", folder + "&snapshot=latest", "0000099"),
                ("last page of a snapshot", folder + "&snapshot=latest" + late, last),
                ("search", f"/search?q={last}", "0\N{NO-BREAK SPACE}B"),
            ]:
                figures[f"{name}, ms"] = visitor.milliseconds(address, wanted)
            figures["peak MB"] = process.peak()
    show(f"The web console on a directory of {files} files", figures)
