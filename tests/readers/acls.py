"""Grants ACLs with Confluent's client. They are given as `tidemark topics --json` prints them."""

import argparse
import json
import re

from confluent_kafka.admin import AclBinding, AdminClient  # type: ignore[attr-defined]


def constant(name: str) -> str:
    """`DescribeConfigs` as `DESCRIBE_CONFIGS`, and `transactional-id` as `TRANSACTIONAL_ID`."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|-", "_", name).upper()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("brokers")
    parser.add_argument("principal")
    parser.add_argument("acls", type=json.loads)
    arguments = parser.parse_args()

    bindings = [
        AclBinding(
            constant(acl["resource"]),
            acl["name"],
            constant(acl["pattern"]),
            arguments.principal,
            "*",
            constant(operation),
            "ALLOW",
        )
        for acl in arguments.acls
        for operation in acl["operations"]
    ]
    admin = AdminClient({"bootstrap.servers": arguments.brokers})
    for granted in admin.create_acls(bindings, request_timeout=120).values():
        granted.result()


if __name__ == "__main__":
    main()
