"""Reading a file that a test has made, without a database."""

import msgspec

from coverwatch_monitor.settings.model import ModelSettings
from coverwatch_shared.probabilities import PdReader
from coverwatch_streaming.files.paths import expand
from coverwatch_streaming.files.reading import read_rows
from coverwatch_streaming.files.rows import Request
from coverwatch_streaming.files.source import examine
from tests.support.row_decoding import file_events


def saved(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def records(path, *names, **more):
    """The rows of a file or a folder with all their columns, where `names` are the columns looked for."""
    return [row.record for row in read_rows(path, Request(frozenset(names), all_columns=True, **more))]


def events(path, feed="scores", **settings):
    """What a replay of the path would store or set aside."""
    model = msgspec.convert({"horizon": "365d"} | settings, ModelSettings)
    return [
        event for file in expand([path]) for event in file_events(examine(file, model, feed), list(model.attributes))
    ]


def pd_at(scale, points):
    return PdReader(msgspec.to_builtins(scale), (), None).read(float(points))
