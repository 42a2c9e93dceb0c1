"""Talking to a service over HTTP."""

import json
import re
from collections.abc import Iterable
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

from harness.support import Failure

SAMPLE = re.compile(r"^tidemark_(\w+)\{(.*)\} (\S+)$", re.MULTILINE)


class Client:
    """One connection, kept alive."""

    def __init__(self, url: str, timeout: float = 60) -> None:
        self._connection = HTTPConnection(urlsplit(url).netloc, timeout=timeout)

    def close(self) -> None:
        self._connection.close()

    def get(self, path: str) -> str:
        self._connection.request("GET", path)
        return self._answer()

    def post_rows(self, path: str, body: bytes | Iterable[bytes]) -> int:
        """Returns the number of rows, all of which must have been accepted."""
        self._connection.request("POST", path, body, {"Content-Type": "text/csv"})
        receipt = json.loads(self._answer())
        if receipt["accepted"] != receipt["received"] or receipt["duplicate"]:
            raise Failure(f"not every row was accepted: {receipt}")
        return int(receipt["accepted"])

    def _answer(self) -> str:
        response = self._connection.getresponse()
        text = response.read().decode()
        if response.status != 200:
            raise Failure(f"the answer was {response.status}: {text}")
        return text


def get(url: str, path: str) -> str:
    with closing(Client(url)) as client:
        return client.get(path)


class Metrics:
    """Those of one service at one moment."""

    def __init__(self, url: str) -> None:
        self._samples: list[tuple[str, str, str]] = SAMPLE.findall(get(url, "/metrics"))

    def total(self, name: str, **labels: str) -> float:
        """The sum of the series that have these labels."""
        wanted = [f'{label}="{value}"' for label, value in labels.items()]
        series = ((has, value) for found, has, value in self._samples if found == name)
        return sum(float(value) for has, value in series if all(label in has for label in wanted))
