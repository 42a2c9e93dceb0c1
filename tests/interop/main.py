"""Run by `scripts/interop`."""

import json
import sys
import tempfile
from pathlib import Path

import engines
import large_model
import stores
from rig import BINARY, Rig, expect

CHECKS = {"s3": stores.s3, "azure": stores.azure, "hdfs": stores.hdfs, "hive": engines.hive, "spark": large_model.spark}


def main(names: list[str]) -> None:
    if not set(names) <= set(CHECKS):
        sys.exit(f"choose from: {', '.join(CHECKS)}")
    with tempfile.TemporaryDirectory() as scratch, Rig(Path(scratch), {}) as servers:
        # Under root, Postgres runs as another user.
        servers.folder.chmod(0o755)
        servers.start("infra", BINARY, "infra")

        def addresses() -> dict[str, str]:
            return dict(json.loads(servers.tidemark("status", "--json")))

        expect("Kafka and Postgres are up", lambda: bool(addresses()["postgres"]), True)
        found = addresses()
        for name in names or CHECKS:
            print(name, flush=True)
            servers.run("psql", found["postgres"], "-c", f"CREATE DATABASE {name}")
            database = f"{found['postgres'].rpartition('/')[0]}/{name}"
            own = {"TIDEMARK_KAFKA": found["kafka"], "TIDEMARK_POSTGRES": database, "TIDEMARK_TOPIC_PREFIX": f"{name}."}
            with Rig(servers.folder / name, own) as rig:
                try:
                    CHECKS[name](rig)
                except Exception:
                    for log in rig.folder.glob("*.log"):
                        print(f"--- the end of {log.name}", *log.read_text().splitlines()[-15:], sep="\n")
                    raise


if __name__ == "__main__":
    main(sys.argv[1:])
