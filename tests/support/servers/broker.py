"""A real Apache Kafka broker, run from its Maven artifacts on loopback, and topic tools for any broker.

    python -m tests.support.servers.broker -- COMMAND...

runs COMMAND with COVERWATCH_TEST_KAFKA set to the address of a broker that lives as long as the command.
"""

import argparse
import contextlib
import fcntl
import hashlib
import itertools
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from base64 import urlsafe_b64encode
from pathlib import Path

from kafka import KafkaAdminClient, KafkaProducer, TopicPartition
from kafka.admin import OffsetSpec
from kafka.errors import KafkaError, UnknownTopicOrPartitionError

ADDRESS_VARIABLE = "COVERWATCH_TEST_KAFKA"

POM = Path(__file__).resolve().with_name("broker-pom.xml")
CACHE = POM.parents[3] / ".cache" / "kafka"
JARS = CACHE / f"jars-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"
OLDEST_JAVA = 17

# A test broker lives for minutes, so starting quickly matters more than peak speed.
JVM_FLAGS = ["-Xmx512m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData"]
JVM_FLAGS += ["-XX:+UnlockDiagnosticVMOptions", "-XX:-BytecodeVerificationRemote"]

# Each is many times the usual wait, to leave room for a crowded CI machine.
FETCH_TIMEOUT_SECONDS = 600
START_TIMEOUT_SECONDS = 120
STOP_TIMEOUT_SECONDS = 30
TOPIC_TIMEOUT_SECONDS = 30

DEFAULT_PROPERTIES = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "group.initial.rebalance.delay.ms": 0,
    # Lets a test of a dead group member wait one second rather than six.
    "group.min.session.timeout.ms": 1000,
    "auto.create.topics.enable": "false",
    # Lets a test of compaction wait one second rather than fifteen.
    "log.cleaner.backoff.ms": 1000,
    # The default is 128 MB, a quarter of the heap.
    "log.cleaner.dedupe.buffer.size": 8 * 1024 * 1024,
}


def missing_requirement() -> str | None:
    """Why no broker can be started on this machine, with the remedy; None if one can."""
    remedy = f"install Java {OLDEST_JAVA} or newer, or set {ADDRESS_VARIABLE} to a running broker's host:port"
    version = _java_version()
    if version is None:
        return f"The test broker found no working java on PATH: {remedy}."
    if version < OLDEST_JAVA:
        return f"The test broker cannot run on Java {version}: {remedy}."
    if not JARS.is_dir() and shutil.which("mvn") is None:
        return (
            "The test broker needs mvn on PATH to fetch Kafka once: "
            f"install Maven, or set {ADDRESS_VARIABLE} to a running broker's host:port."
        )
    return None


def _java_version():
    if shutil.which("java") is None:
        return None
    banner = subprocess.run(["java", "-version"], capture_output=True, text=True, timeout=60).stderr
    # Java 8 and older call themselves 1.8, 1.7 and so on.
    match = re.search(r'version "(?:1\.)?(\d+)', banner)
    return int(match[1]) if match else None


def fetch_jars_if_needed():
    """Fetch Kafka ahead of the tests, unless they will use a running broker or cannot start one."""
    if not os.environ.get(ADDRESS_VARIABLE) and missing_requirement() is None:
        _fetch_jars_once()


def _fetch_jars_once():
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not JARS.is_dir():
            _fetch_jars()


def _fetch_jars():
    """Fill a side folder and rename it, so that JARS is either complete or absent."""
    for interrupted in CACHE.glob("partial-*"):
        shutil.rmtree(interrupted, ignore_errors=True)
    partial = CACHE / f"partial-{uuid.uuid4().hex}"
    command = ["mvn", "-q", "-B", "-f", POM, "dependency:copy-dependencies", f"-DoutputDirectory={partial}"]
    _run_tool("Fetching Kafka with Maven", command, FETCH_TIMEOUT_SECONDS)
    partial.rename(JARS)


def _run_tool(purpose, command, timeout_seconds):
    result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=timeout_seconds)
    if result.returncode != 0:
        raise RuntimeError(f"{purpose} failed:\n{(result.stdout + result.stderr)[-3000:]}")


def _java(main_class, *arguments, flags=()):
    return ["java", *JVM_FLAGS, *flags, "-cp", JARS / "*", main_class, *arguments]


def free_ports(count):
    # All are held at once, so that they differ.
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


def _property_line(name, value):
    # Java reads this file as Latin-1 with backslash escapes.
    escaped = re.sub(r"[^ -\[\]-~]+", lambda match: _java_escapes(match[0]), str(value))
    return f"{name}={escaped}\n"


def _java_escapes(text):
    return "".join(f"\\u{unit}" for unit in text.encode("utf-16-be").hex(" ", 2).split())


def _start_watchdog(pid):
    """Kill `pid` once our end of a pipe closes, which happens however this process dies."""
    command = ["sh", "-c", 'read -r _; kill -KILL "$1"', "watchdog", str(pid)]
    quiet = subprocess.DEVNULL
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True)


def _wait_until(condition, timeout_seconds, awaited):
    deadline = time.monotonic() + timeout_seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {timeout_seconds} seconds for {awaited}.")
        time.sleep(0.05)


class Broker:
    """One KRaft node with its data and log in `folder`. A restart keeps its ports and its data."""

    def __init__(self, folder, properties=None, listeners=(), jvm_flags=()):
        """`listeners` names further ones, such as SSL; `addresses` says where each listens."""
        self._folder, self._jvm_flags = Path(folder).resolve(), jvm_flags
        self._data = self._folder / "data"
        self._settings = self._folder / "server.properties"
        self.log = self._folder / "broker.log"
        names = ("PLAINTEXT", "CONTROLLER", *listeners)
        self.addresses = {name: f"127.0.0.1:{port}" for name, port in zip(names, free_ports(len(names)), strict=True)}
        self.bootstrap_servers = self.addresses["PLAINTEXT"]
        self._properties = {
            **DEFAULT_PROPERTIES,
            "listeners": ",".join(f"{name}://{address}" for name, address in self.addresses.items()),
            "controller.quorum.voters": f"1@{self.addresses['CONTROLLER']}",
            "log.dirs": self._data,
            **(properties or {}),
        }
        self._process = None
        self._watchdog = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.stop()

    def second_node(self, folder):
        """Another broker of this one's cluster, with the id 2 and only a plain listener. It is not started."""
        shared = ("controller.quorum.voters", "authorizer.class.name", "super.users")
        properties = {key: self._properties[key] for key in shared if key in self._properties}
        node = Broker(folder, properties | {"process.roles": "broker", "node.id": 2})
        node._properties["listeners"] = f"PLAINTEXT://{node.bootstrap_servers}"
        # This file is all that formatting gives a node without a controller.
        cluster = re.search(r"cluster\.id=.*", (self._data / "meta.properties").read_text())[0]
        node._data.mkdir(parents=True)
        (node._data / "meta.properties").write_text(f"version=1\nnode.id=2\n{cluster}\n")
        return node

    def start(self):
        """Return once the broker serves clients. Does nothing if it was started already."""
        if self._process is not None:
            return
        _fetch_jars_once()
        self._prepare_folder()
        try:
            self._launch()
            _wait_until(self._is_serving, START_TIMEOUT_SECONDS, f"Kafka to start (see {self.log})")
        except BaseException:
            self.kill()
            raise

    def stop(self):
        """Shut down in good order, as an operator would."""
        if self._process is None:
            return
        try:
            self._process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(STOP_TIMEOUT_SECONDS)
        finally:
            self.kill()

    def kill(self):
        """End at once, as a crash would."""
        for process in filter(None, [self._process, self._watchdog]):
            process.kill()
            process.wait()
        if self._watchdog is not None:
            self._watchdog.stdin.close()
        self._process = self._watchdog = None

    def _prepare_folder(self):
        self._folder.mkdir(parents=True, exist_ok=True)
        self._settings.write_text("".join(itertools.starmap(_property_line, self._properties.items())))
        if not (Path(self._properties["log.dirs"]) / "meta.properties").exists():
            cluster_id = urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
            # The id is joined to its option because it may begin with a dash.
            arguments = ["format", f"--cluster-id={cluster_id}", "--config", self._settings]
            command = _java("kafka.tools.StorageTool", *arguments)
            _run_tool("Formatting Kafka's storage", command, START_TIMEOUT_SECONDS)

    def _launch(self):
        with self.log.open("wb") as log:
            # In its own process group, Ctrl-C does not take the broker from clients that are still closing.
            self._process = subprocess.Popen(
                _java("kafka.Kafka", self._settings, flags=self._jvm_flags),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._watchdog = _start_watchdog(self._process.pid)

    def _is_serving(self):
        status = self._process.poll()
        output = self.log.read_text(errors="replace")
        if status is not None:
            raise RuntimeError(f"Kafka exited with status {status} while starting:\n{output[-4000:]}")
        return "Kafka Server started" in output


def create_topic(servers, name, partitions=1, config=None, brokers=None):
    """Create a topic, and return once every partition's leader answers. `brokers` has the id of each one's leader."""
    configs = {key: str(value) for key, value in (config or {}).items()}
    with KafkaAdminClient(bootstrap_servers=servers) as admin:
        placed = (
            {"assignments": {n: [broker] for n, broker in enumerate(brokers)}}
            if brokers
            else {"num_partitions": partitions}
        )
        admin.create_topics({name: {**placed, "configs": configs}})
        _wait_for_leaders(admin, name, partitions)


def delete_topic(servers, name):
    """Delete a topic if it exists, and return once its name is free."""
    with KafkaAdminClient(bootstrap_servers=servers) as admin:
        with contextlib.suppress(UnknownTopicOrPartitionError):
            admin.delete_topics([name])
        _wait_until(lambda: name not in admin.list_topics(), TOPIC_TIMEOUT_SECONDS, f"{name} to be deleted")


def add_partitions(servers, name, count):
    """Give a topic `count` more partitions, and return once their leaders answer."""
    with KafkaAdminClient(bootstrap_servers=servers) as admin:
        (topic,) = admin.describe_topics([name])
        total = len(topic["partitions"]) + count
        admin.create_partitions({name: total})
        _wait_for_leaders(admin, name, total)


def _wait_for_leaders(admin, name, partitions):
    # Metadata names a leader a little before that leader serves the partition, so ask the leader itself.
    ends = {TopicPartition(name, index): OffsetSpec.LATEST for index in range(partitions)}

    def leaders_answer():
        with contextlib.suppress(KafkaError):
            return admin.list_partition_offsets(ends)

    _wait_until(leaders_answer, TOPIC_TIMEOUT_SECONDS, f"the leaders of {name}")


def produce(servers, topic, values, keys=None, **producer_options):
    """Send `values` (bytes or None) and return each one's RecordMetadata; raise if any send failed.

    Records without a key go to the partitions in turn, starting with the first. kafka-python refuses a
    record with neither key nor value, so that one is sent with an empty key.
    """
    records = ((None, value) for value in values) if keys is None else zip(keys, values, strict=True)
    options = {"allow_auto_create_topics": False, "max_block_ms": TOPIC_TIMEOUT_SECONDS * 1000}
    producer = KafkaProducer(bootstrap_servers=servers, **(options | producer_options))
    try:
        turns = itertools.cycle(sorted(producer.partitions_for(topic)))
        sends = [_send(producer, topic, key, value, turns) for key, value in records]
        producer.flush()
        return [send.get() for send in sends]
    finally:
        producer.close(timeout=TOPIC_TIMEOUT_SECONDS)


def _send(producer, topic, key, value, turns):
    if key is not None:
        return producer.send(topic, key=key, value=value)
    return producer.send(topic, key=b"" if value is None else None, value=value, partition=next(turns))


def _terminal_interrupts_our_group():
    with contextlib.suppress(OSError), Path("/dev/tty").open("rb") as terminal:
        return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    return False


def _run_command(command, servers):
    """Run `command` to its end, passing signals on to it, and return its status as a shell would."""
    process = subprocess.Popen(command, env={**os.environ, ADDRESS_VARIABLE: servers})

    def pass_on(number, _frame):
        # Ctrl-C has reached the command already, and a second one would cut its clean-up short.
        if not (number == signal.SIGINT and _terminal_interrupts_our_group()):
            process.send_signal(number)

    _on_stop_signals(pass_on)
    status = process.wait()
    return status if status >= 0 else 128 - status


def _on_stop_signals(handler):
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.support.servers.broker",
        usage="%(prog)s [--optional] -- COMMAND...",
        description=f"Run a command with {ADDRESS_VARIABLE} set to the address of a Kafka broker.",
    )
    parser.add_argument("command", nargs="+", metavar="COMMAND")
    parser.add_argument("--optional", action="store_true", help="run the command even if no broker can be started")
    arguments = parser.parse_args()
    command = arguments.command
    if shutil.which(command[0]) is None:
        parser.exit(127, f"{command[0]}: command not found\n")
    if servers := os.environ.get(ADDRESS_VARIABLE):
        return _run_command(command, servers)
    if reason := missing_requirement():
        if arguments.optional:
            os.execvp(command[0], command)
        parser.exit(1, f"{reason}\n")
    # Until the command runs, a signal unwinds the block below, which cleans up.
    _on_stop_signals(lambda number, _frame: sys.exit(128 + number))
    with tempfile.TemporaryDirectory(prefix="coverwatch-kafka-") as folder, Broker(folder) as broker:
        return _run_command(command, broker.bootstrap_servers)


if __name__ == "__main__":
    sys.exit(main())
