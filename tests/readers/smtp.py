"""An SMTP server on loopback that appends each mail to a file, as one line of JSON. It ends with its standard input."""

import argparse
import email
import email.policy
import json
import ssl
import sys
from pathlib import Path

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import SMTP, AuthResult, Envelope, LoginPassword, Session


class Inbox:
    def __init__(self, file: Path) -> None:
        self._file = file
        self._greylisted: set[str] = set()

    async def handle_RCPT(
        self, _server: SMTP, _session: Session, envelope: Envelope, address: str, _options: list[str]
    ) -> str:
        if address.startswith("gone@"):
            return "550 No such user"
        if address.startswith("grey@") and address not in self._greylisted:
            self._greylisted.add(address)
            return "450 Try again later"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, _server: SMTP, session: Session, envelope: Envelope) -> str:
        mail = email.message_from_bytes(envelope.original_content or b"", policy=email.policy.default)
        seen = {
            "to": envelope.rcpt_tos,
            "helo": session.host_name,
            "headers": dict(mail.items()),
            "text": mail.get_content(),
        }
        with self._file.open("a") as file:
            file.write(json.dumps(seen) + "\n")
        return "250 OK"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("port", type=int)
    parser.add_argument("file", type=Path)
    parser.add_argument("--secured", nargs=2, metavar=("PEM", "PASSWORD"), help="require STARTTLS and a login")
    arguments = parser.parse_args()

    def authenticate(
        _server: SMTP, _session: Session, _envelope: Envelope, _how: str, login: LoginPassword
    ) -> AuthResult:
        return AuthResult(success=login.password.decode() == arguments.secured[1], handled=False)

    context = None
    if arguments.secured:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(arguments.secured[0])
    Controller(
        Inbox(arguments.file),
        hostname="127.0.0.1",
        port=arguments.port,
        ready_timeout=60,
        tls_context=context,
        require_starttls=bool(context),
        auth_required=bool(context),
        authenticator=authenticate,
    ).start()
    sys.stdin.read()


if __name__ == "__main__":
    main()
