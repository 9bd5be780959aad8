"""A real SMTP server on loopback."""

import email
import email.policy

from aiosmtpd.controller import Controller

from tests.support.servers.alertmanager import free_port

SENDER = "coverwatch@bank.example"


class MailServer:
    def __init__(self):
        self.mails = []  # each recipient of each mail that it took, with the mail
        self.refusals = {}  # the answer to RCPT for an address, if it is not to be accepted
        self._controller = Controller(self, hostname="127.0.0.1", port=free_port(), server_hostname="mail")
        self.url = f"mailto://127.0.0.1:{self._controller.port}?from={SENDER}"

    def __enter__(self):
        self._controller.start()
        return self

    def __exit__(self, *exception):
        self._controller.stop()

    def to(self, address):
        return [mail for recipient, mail in self.mails if recipient == address]

    def refusal_of(self, address):
        return self.refusals.get(address)

    async def handle_RCPT(self, server, session, envelope, address, options):
        if refusal := self.refusal_of(address):
            return refusal
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.mails += [(address, mail) for address in envelope.rcpt_tos]
        return "250 OK"
