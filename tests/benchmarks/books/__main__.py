"""The incidents that Coverwatch opens on real books: python -m tests.benchmarks.books [--init] [BOOK...]"""

import argparse
import time

from coverwatch_monitor.times import NEVER, YEAR
from tests.benchmarks.books.known import date_of
from tests.benchmarks.books.replay import BOOKS, NO_BOOKS, CommandFailedError, real_books
from tests.benchmarks.incidents import critical_share
from tests.benchmarks.tables import markdown
from tests.support.servers.postgres import Postgres


def incident_row(incident):
    (_, first), *later = incident.severities
    return {
        "Opened": date_of(incident.opened_at),
        "Ended": "open" if incident.ended_at == NEVER else f"{date_of(incident.ended_at)}, {incident.resolution}",
        "Severity": ", ".join([first, *(f"{severity} from {date_of(at)}" for at, severity in later)]),
        "Cause": incident.cause,
        "Segment": incident.segment,
        "Title": incident.title,
    }


def summary_row(book, replayed):
    incidents, limit = replayed.incidents, book.known.may_need_person
    need_person = sum(incident.needs_person for incident in incidents)
    return {
        "Book": book.name,
        "Years": f"{(replayed.end - replayed.start) / YEAR:.1f}",
        "Incidents": len(incidents),
        "Need a person": need_person,
        "May need one": "" if limit is None else f"{limit}: {'met' if need_person <= limit else 'missed'}",
        "Still open": sum(incident.ended_at == NEVER for incident in incidents),
        "Days with a critical one open": f"{critical_share(incidents, replayed.start, replayed.end):.0%}",
    }


def claim_rows(book, replayed):
    for claim in book.known.must_hold:
        holds, evidence = claim.judge(replayed.incidents)
        yield {"Book": book.name, "Must hold": claim.claim, "Result": "met" if holds else "missed", "Found": evidence}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("books", nargs="*", help=f"folders of {BOOKS}; all of them by default")
    parser.add_argument("--init", action="store_true", help="use the settings that `coverwatch init` proposes")
    arguments = parser.parse_args()
    books = {book.name: book for book in real_books()}
    if not books:
        parser.error(NO_BOOKS)
    if unknown := set(arguments.books) - set(books):
        parser.error(f"no book is named {', '.join(sorted(unknown))}: choose from {', '.join(books)}")

    summary, claims = [], []
    with Postgres() as postgres:
        for book in map(books.get, arguments.books or books):
            print(f"## {book.name}\n", flush=True)
            began = time.monotonic()
            try:
                settings = book.proposed_settings() if arguments.init else book.settings()
                replayed = book.replay(postgres, settings)
            except CommandFailedError as error:
                print(error)
                claims.append({"Book": book.name, "Must hold": "It replays", "Result": "missed", "Found": ""})
                continue
            if arguments.init:
                print(", ".join(f"{name} = {value}" for name, value in settings.items()), end="\n\n")
            print(markdown([incident_row(incident) for incident in replayed.incidents]) or "No incident.")
            print(f"\n({time.monotonic() - began:.0f} s)\n", flush=True)
            summary.append(summary_row(book, replayed))
            claims += claim_rows(book, replayed)
    print(f"## Summary\n\n{markdown(summary)}\n\n{markdown(claims)}")


if __name__ == "__main__":
    main()
