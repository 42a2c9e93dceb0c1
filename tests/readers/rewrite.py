"""Changes a Delta table with delta-rs, as somebody else's engine would."""

import argparse
import os

from deltalake import CommitProperties, DeltaTable, TableFeatures, Transaction


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("action", choices=["z-order", "delete", "describe", "enable-deletion-vectors"])
    parser.add_argument("argument", nargs="?")
    arguments = parser.parse_args()

    table = DeltaTable(arguments.folder)
    match arguments.action:
        case "z-order":
            table.optimize.z_order([arguments.argument])
        case "delete":
            table.delete(arguments.argument)
        case "describe":
            idempotently = CommitProperties(app_transactions=[Transaction("somebody-else", 1)])
            table.alter.set_table_description(arguments.argument, commit_properties=idempotently)
        case "enable-deletion-vectors":
            table.alter.add_feature(TableFeatures.DeletionVectors, allow_protocol_versions_increase=True)
    # Arrow's threads can abort an interpreter that is shutting down.
    os._exit(0)


if __name__ == "__main__":
    main()
