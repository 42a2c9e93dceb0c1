"""Checks that dependencies between the workspace's crates point the way that docs/architecture.md says."""

import json
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

# A crate may depend on its own layer, and on those before it.
LAYERS = ["shared/core", "shared/engine", "shared/connectors", "shared/app", "services"]
BINARY = "tidemark"
# The tests of any crate may write their pipelines as YAML.
ALLOWED_IN_TESTS = {"tidemark-config"}
# These connectors hold no system of their own, so the others may build on them.
SHARED_CONNECTORS = {"tidemark-formats", "tidemark-kafka-fetch"}
# By folder, the libraries that a crate must not reach, however indirectly.
OUT_OF_REACH = {
    "shared/core": {"datafusion", "deltalake", "rdkafka", "tokio-postgres"},
    "shared/engine": {"deltalake", "rdkafka", "tokio-postgres"},
    "shared/connectors/formats": {"datafusion"},
    "shared/connectors/kafka": {"datafusion"},
    "shared/connectors/kafka-fetch": {"datafusion", "rdkafka"},
    "shared/connectors/postgres": {"datafusion"},
}


@dataclass
class Crate:
    name: str
    folder: Path
    dependencies: set[str]
    test_dependencies: set[str]

    @property
    def layer(self) -> str:
        return self.folder.parent.as_posix()


def read_workspace() -> dict[str, Crate]:
    """The product's crates by name. The benchmark's and the fuzzer's are left out."""
    command = ["cargo", "metadata", "--format-version=1", "--no-deps"]
    metadata = json.loads(subprocess.check_output(command))
    crates = {}
    for package in metadata["packages"]:
        folder = Path(package["manifest_path"]).parent.relative_to(metadata["workspace_root"])
        in_tests = {dependency["name"] for dependency in package["dependencies"] if dependency["kind"] == "dev"}
        in_code = {dependency["name"] for dependency in package["dependencies"] if dependency["kind"] != "dev"}
        if folder.parts[0] not in ("bench", "tests"):
            crates[package["name"]] = Crate(package["name"], folder, in_code, in_tests)
    return crates


def edge_fault(crate: Crate, dependency: Crate) -> str | None:
    """Why the crate may not depend on the other, if it may not."""
    if LAYERS.index(dependency.layer) > LAYERS.index(crate.layer):
        return f"{dependency.layer} comes after {crate.layer}"
    if crate.layer == dependency.layer == "services" and crate.name != BINARY:
        return "only the binary knows other services"
    if crate.layer == dependency.layer == "shared/connectors" and dependency.name not in SHARED_CONNECTORS:
        return "connectors meet only through shared/core/connector"
    return None


def reachable(crate: Crate, crates: dict[str, Crate]) -> set[str]:
    """What the crate depends on, itself or through other crates of the workspace."""
    names = set(crate.dependencies)
    for name in crate.dependencies & crates.keys():
        names |= reachable(crates[name], crates)
    return names


def faults(crates: dict[str, Crate]) -> Iterator[str]:
    strays = [crate for crate in crates.values() if crate.layer not in LAYERS]
    if strays:
        yield from (f"{crate.folder} is in no layer; move it into one of {', '.join(LAYERS)}" for crate in strays)
        return
    for crate in crates.values():
        edges = crate.dependencies | (crate.test_dependencies - ALLOWED_IN_TESTS)
        for name in sorted(edges & crates.keys()):
            if why := edge_fault(crate, crates[name]):
                yield f"{crate.folder} depends on {crates[name].folder}, but {why}"
        forbidden = OUT_OF_REACH.get(crate.layer, set()) | OUT_OF_REACH.get(crate.folder.as_posix(), set())
        for library in sorted(forbidden & reachable(crate, crates)):
            yield f"{crate.folder} must build without {library}"


if __name__ == "__main__":
    sys.exit("\n".join(faults(read_workspace())) or None)
