"""The image's command and settings, run as its user with only what the manifests make writable. It needs no engine."""

import io
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tomllib
from contextlib import closing, suppress
from pathlib import Path

import openpyxl
import psutil
import pytest
import yaml
from kafka import KafkaProducer
from psycopg.conninfo import conninfo_to_dict

from coverwatch.simulation.events import produce
from tests.support.books import score, small_book
from tests.support.datasets.exports import as_json_lines
from tests.support.datasets.file_formats import PACKERS
from tests.support.datasets.public import REPOSITORY
from tests.support.project import Daemon, toml
from tests.support.reading import saved
from tests.support.requirements import unavailable
from tests.support.servers.proxy import Proxy
from tests.support.servers.receiver import SECRET_PATH
from tests.support.shifts import SETTINGS
from tests.support.waiting import eventually

DEPLOY = REPOSITORY / "deploy"
IMAGE = (DEPLOY / "Dockerfile").read_text().rpartition("FROM ")[2]
SERVICE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["coverwatch"]
POD = next(yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()))["spec"]["template"]["spec"]
FACTS = """
import os
from coverwatch_monitor.jit import kernel

@kernel
def double(number):
    return 2 * number

assert double(1) == 2
print(os.getuid() > 0, *(folder for folder in ("/", "/tmp", "/etc/coverwatch") if os.access(folder, os.W_OK)))
"""
COUNTING_COMPILATIONS = """
import gc, sys
from numba.core.dispatcher import Dispatcher
from coverwatch.cli import dispatch

try:
    dispatch(sys.argv[1:])
except SystemExit as exit:
    assert not exit.code
kernels = [found for found in gc.get_objects() if isinstance(found, Dispatcher)]
print(sum(bool(one.stats.cache_hits) for one in kernels) > 15, [one for one in kernels if one.stats.cache_misses])
"""
TERMS = (24, 36, 48, 60)
SYSTEM = ("/usr", "/bin", "/lib", "/lib64", "/etc/hosts", "/etc/ld.so.cache", "/etc/ssl", "/sys")


def instructions(name):
    return re.findall(rf"^{name} (.*)$", IMAGE, re.MULTILINE)


def image_variables():
    return dict(line.split("=", 1) for line in instructions("ENV"))


def writable_mounts():
    """Those that both manifests declare."""
    [container] = POD["containers"]
    assert SERVICE["read_only"] is container["securityContext"]["readOnlyRootFilesystem"] is True
    in_compose = {entry.split(":")[0] for entry in SERVICE.get("tmpfs", [])}
    in_compose |= {entry.split(":")[1] for entry in SERVICE["volumes"] if not entry.endswith(":ro")}
    return in_compose & {mount["mountPath"] for mount in container["volumeMounts"] if not mount.get("readOnly")}


def confinement(settings_folder, variables, kernels=None):
    """The start of a command that runs on a read-only file system, as the image's user, who has no name or home."""
    if shutil.which("bwrap") is None or subprocess.run(["bwrap", "--ro-bind", "/", "/", "true"]).returncode:
        unavailable("bubblewrap is not installed, or may not make namespaces here")
    user, group = instructions("USER")[0].split(":")
    command = ["bwrap", "--clearenv", "--dev", "/dev", "--ro-bind", "/proc", "/proc"]
    for path in writable_mounts():
        command += ["--dir", Path(path).parent, "--perms", "1777", "--tmpfs", path]
    # The tests' Postgres listens only on a socket, which takes the place of the network.
    socket = f"{conninfo_to_dict(variables['COVERWATCH_DATABASE_URL'])['host']}/.s.PGSQL.5432"
    for path in (*SYSTEM, sys.base_prefix, sys.prefix, REPOSITORY, socket):
        command += ["--dir", Path(path).parent, "--ro-bind-try", path, path]
    command += ["--ro-bind", settings_folder, "/etc/coverwatch"]
    of_image = image_variables() | {"HOME": "/"}
    if kernels:
        command += [
            "--dir",
            Path(of_image["NUMBA_CACHE_DIR"]).parent,
            "--ro-bind",
            kernels,
            of_image["NUMBA_CACHE_DIR"],
        ]
    command += ["--remount-ro", "/", "--chdir", "/"]
    of_image["PATH"] = of_image["PATH"].replace("/opt/coverwatch", sys.prefix).replace("$PATH", os.defpath)
    for name, value in (of_image | variables).items():
        command += ["--setenv", name, value]
    if os.geteuid():
        return [*command, "--unshare-user", "--uid", user, "--gid", group]
    as_user = f"setpriv --reuid {user} --regid {group} --clear-groups --bounding-set -all"
    return [*command, *as_user.split()]


def send_signal(daemon, number):
    """To all that runs inside, since bubblewrap passes no signal on."""
    with suppress(psutil.NoSuchProcess):
        for process in psutil.Process(daemon.process.pid).children(recursive=True):
            process.send_signal(number)


@pytest.mark.slow
def test_the_image_raises_an_alert_diagnoses_it_and_issues_a_report(new_project, kafka, new_topic, receiver, request):
    project, topics = new_project("template1"), {"scores_topic": new_topic(), "labels_topic": new_topic()}
    reference = [{"pd": 0.1, "default": n < 50, "term": TERMS[n % 4]} for n in range(500)]
    saved(project.folder / "reference.jsonl", PACKERS["zstd"](as_json_lines(reference)))  # which needs a writable /tmp
    settings = tomllib.loads((DEPLOY / "coverwatch.toml").read_text())
    settings["http"]["listen"], settings["kafka"]["group_id"] = "127.0.0.1:0", project.group
    settings["models"]["cards"] |= SETTINGS | topics | {"monthly_report": True}
    settings["subscriptions"] = {"team": {"url": receiver.url}}
    project.config.write_text("".join(f"{key} = {toml(value)}\n" for key, value in settings.items()))
    project.folder.chmod(0o755)
    variables = {name: f"{name}-{'0123456789' * 3}" for name in SERVICE["environment"]}
    variables |= {"COVERWATCH_DATABASE_URL": project.url, "KAFKA_SERVERS": kafka, "PUBLIC_URL": "https://risk.example"}
    variables |= {name: os.environ[name] for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")}
    confined = confinement(project.folder, variables)
    (project.folder / "facts.py").write_text(FACTS)
    facts = ["python", "/etc/coverwatch/facts.py"]
    assert subprocess.check_output([*confined, *facts], text=True).split() == ["True", "/tmp"]
    # That showed that a kernel which the image lacks compiles here. All would take half a minute.
    confined += ["env", "NUMBA_DISABLE_JIT=1", "PYTHONWARNINGS=ignore:overflow encountered"]

    with closing(KafkaProducer(bootstrap_servers=kafka)) as producer:
        longer = (*TERMS, 48, 48, 48, 60, 60, 60)
        scores = [score(f"{day}-{n}", day, term=longer[n % 10]) for day in range(28, 33) for n in range(300)]
        produce(producer, topics["scores_topic"], scores)
    entry_point, arguments = (json.loads(instructions(name)[0]) for name in ("ENTRYPOINT", "CMD"))
    daemon = Daemon(arguments, project.folder / "daemon.log", [*confined, *entry_point])
    project.daemons.append(daemon)
    request.addfinalizer(lambda: send_signal(daemon, signal.SIGKILL))

    def heard():
        assert daemon.process.poll() is None, daemon.log
        assert "Traceback" not in daemon.log
        return {"alert.firing", "report"} <= {message["type"] for message in receiver.messages()}

    eventually(heard, lambda: f"an alert and a report:\n{daemon.log}")
    daemon.wait_for_log("diagnosed incident")
    reader = {"authorization": f"Bearer {variables['READ_TOKEN']}"}
    workbook = daemon.get("/models/cards/reports/2021-01.xlsx", headers=reader).raise_for_status()
    assert openpyxl.load_workbook(io.BytesIO(workbook.content)).sheetnames[0] == "Summary"
    assert "term" in daemon.get("/incidents/1", headers=reader).raise_for_status().text
    assert SECRET_PATH not in project.value("SELECT url FROM coverwatch.subscriptions")

    def health_check(url):
        command = instructions("HEALTHCHECK")[0].partition(" CMD ")[2].replace("http://127.0.0.1:8080", url)
        behind_proxy = [*confined, f"HTTP_PROXY={proxy.url}"]
        return subprocess.run([*behind_proxy, *json.loads(command)], capture_output=True).returncode

    with Proxy({}) as proxy:
        assert (health_check(daemon.url), health_check(f"{daemon.url}/absent"), proxy.asked) == (0, 1, [])

    send_signal(daemon, signal.SIGTERM)
    assert daemon.process.wait(POD["terminationGracePeriodSeconds"]) == 0, daemon.log
    assert [line for line in daemon.log.splitlines() if not line.startswith("{")] == []


@pytest.mark.slow
def test_the_image_gives_its_first_figures_without_compiling(project, tmp_path):
    [warm_up] = instructions("RUN")
    kernels, book = tmp_path / "kernels", small_book()
    building = os.environ | {name: value for name, value in image_variables().items() if name.startswith("NUMBA")}
    subprocess.run([sys.executable, *warm_up.split()[1:]], env=building | {"NUMBA_CACHE_DIR": str(kernels)}, check=True)
    book.configure(project).folder.chmod(0o755)
    for feed in ("scores", "labels"):
        project.write(f"{feed}.jsonl", getattr(book, feed))
    confined = confinement(project.folder, {"COVERWATCH_DATABASE_URL": project.url}, kernels)
    replay = ["replay", "--scores", "/etc/coverwatch/scores.jsonl", "--labels", "/etc/coverwatch/labels.jsonl"]
    printed = subprocess.check_output([*confined, "python", "-c", COUNTING_COMPILATIONS, *replay], text=True)
    assert printed.splitlines()[-1] == "True []"
    assert project.alerts()
