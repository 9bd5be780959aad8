"""Sends each row of a CSV file to a Kafka topic, as JSON. Usage: python send.py TOPIC FILE

It stands in for a lender's own systems. It uses the broker in coverwatch.toml, and creates the topic if there is none.
"""

import csv
import json
import sys
import tomllib
from pathlib import Path

from kafka import KafkaAdminClient, KafkaProducer
from kafka.errors import KafkaError


def send(servers: str, topic: str, path: Path) -> None:
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    with KafkaAdminClient(bootstrap_servers=servers) as admin:
        if topic not in admin.list_topics():
            admin.create_topics({topic: {"num_partitions": 1, "replication_factor": -1}})
    producer = KafkaProducer(bootstrap_servers=servers)
    for sending in [producer.send(topic, json.dumps(row).encode()) for row in rows]:
        sending.get()
    producer.close()
    print(f"Sent {len(rows):,} events to {topic}.")


if __name__ == "__main__":
    topic, name = sys.argv[1:]
    servers = tomllib.loads(Path("coverwatch.toml").read_text(encoding="utf-8"))["kafka"]["bootstrap_servers"]
    try:
        send(servers, topic, Path(name))
    except KafkaError as error:
        sys.exit(f"Cannot send to Kafka at {servers}. Is a broker running there? ({error})")
