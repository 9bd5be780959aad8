"""Partitioned folders, and tables with a log of their files."""

import json
import tomllib

import pyarrow as pa
import pytest
from pyarrow import parquet

from coverwatch_monitor.errors import CoverwatchError
from coverwatch_streaming.files.paths import content_digest, expand
from tests.support.books import score
from tests.support.datasets.exports import as_csv, as_gzip, as_json_lines
from tests.support.datasets.file_formats import as_typed_parquet
from tests.support.project import Project
from tests.support.reading import events, records, saved


@pytest.mark.parametrize("write", [as_typed_parquet, as_json_lines, lambda rows: as_gzip(as_csv(rows))])
@pytest.mark.parametrize("named", ["lake", "lake/*", "lake/**/part-*"])
def test_partition_folders_give_their_columns(tmp_path, write, named):
    folders = {"a": "Accepted=false/region=S%C3%BCd%2FOst", "b": "Accepted=true/region=__HIVE_DEFAULT_PARTITION__"}
    for loan, folder in folders.items():
        saved(tmp_path / "lake" / folder / "part-0", write([score(loan)]))
    for marker in ("_SUCCESS", "Accepted=true/.part-0.crc", "_temporary/0/attempt"):
        saved(tmp_path / "lake" / marker, "x")
    flat = [score("a", accepted=False, region="Süd/Ost"), score("b", accepted=True, region=None)]
    expected = events(saved(tmp_path / "flat", as_csv(flat)), segments=["region"])
    assert events(tmp_path / named, segments=["region"]) == expected


def test_init_samples_across_partitions(tmp_path):
    for region in ("north", "south"):
        rows = [score(f"{region}{number}", number % 90, pd=number / 500) for number in range(1, 300)]
        saved(tmp_path / f"lake/region={region}/part-0", as_csv(rows))
    project = Project(tmp_path, None)
    project.run("init", "--scores", tmp_path / "lake", "--horizon", "365d")
    assert tomllib.loads(project.config.read_text())["models"]["loans"]["segments"] == ["region"]


def test_a_files_own_column_wins_over_its_folder(tmp_path):
    assert records(saved(tmp_path / "region=all/file", "id,Region\n1,north")) == [{"id": "1", "Region": "north"}]


def test_a_reference_can_be_a_folder_and_is_known_by_its_content(project):
    for default in (0, 1):
        saved(project.folder / f"past/default={default}/part-0", "pd\n" + "0.1\n" * (30 - 20 * default))
    project.configure(horizon="1d", reference="past").replay([score("a")])
    assert project.value("SELECT count(*) FROM coverwatch.reference_rows WHERE is_default") == 10
    before, part = content_digest(project.folder / "past"), project.folder / "past/default=1/part-0"
    part = part.rename(part.with_name("part-7"))
    assert content_digest(project.folder / "past") == before
    part.parent.rename(part.parent.with_name("default=2"))
    assert content_digest(project.folder / "past") != before


def add(name, **more):
    return {"add": {"path": f"{name}.parquet", "partitionValues": {}} | more}


def remove(name):
    return {"remove": {"path": f"{name}.parquet"}}


def commit(table, version, *actions):
    saved(table / f"_delta_log/{version:020}.json", "\n".join(map(json.dumps, actions)))


@pytest.fixture
def table(tmp_path):
    """A Delta table that holds b and "c d". It has removed a, and e was never committed."""
    for name in ("a", "b", "x/c d", "e"):
        saved(tmp_path / f"t/{name}.parquet", as_typed_parquet([{"id": name}]))
    commit(tmp_path / "t", 0, {"protocol": {"minReaderVersion": 1}}, add("a"), add("b"))
    commit(tmp_path / "t", 1, add("b"), remove("b"), remove("a"), add("x/c%20d"))
    return tmp_path / "t"


@pytest.mark.parametrize("named", ["t", ".", "t/*", "t/**/*.parquet"])
def test_a_delta_table_gives_only_its_current_files(table, named):
    assert [file.stem for file in expand([table.parent / named])] == ["b", "c d"]


def test_a_delta_table_is_read_from_its_checkpoint_with_the_logs_columns(table):
    for file in (table / "_delta_log").iterdir():
        file.unlink()
    kind = pa.struct({"path": pa.string(), "partitionValues": pa.map_(pa.string(), pa.string())})
    adds = pa.array([{"path": f"{name}.parquet", "partitionValues": [("region", "north")]} for name in "ab"], kind)
    parquet.write_table(pa.table({"add": adds}), table / f"_delta_log/{10:020}.checkpoint.parquet")
    schema = json.dumps({"fields": [{"name": name} for name in ("id", "region", "added")]})
    commit(table, 11, remove("b"), {"metaData": {"schemaString": schema}})
    assert records(table) == [{"id": "a", "region": "north", "added": None}]


@pytest.mark.parametrize(
    ("version", "action", "message"),
    [
        (2, add("b", deletionVector={"storageType": "u"}), "deletion vectors"),
        (2, {"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "column mapping"),
        (2, {"protocol": {"minReaderVersion": 3, "readerFeatures": ["catalogManaged"]}}, "feature catalogManaged"),
        (2, add("../other"), "outside its folder"),
        (2, add("gone"), "lacks its file"),
        (2, {"add": 7}, "damaged"),
        (3, add("e"), "lacks version 2"),
    ],
)
def test_a_delta_table_that_would_be_misread_is_refused(table, version, action, message):
    commit(table, version, action)
    with pytest.raises(CoverwatchError, match=message):
        expand([table])


def test_a_checkpoint_that_fails_its_checksum_is_refused(table):
    checkpoint, adds = table / f"_delta_log/{1:020}.checkpoint.parquet", pa.table({"add": [{"path": "b.parquet"}]})
    parquet.write_table(adds, checkpoint, compression="none", write_page_checksum=True)
    saved(checkpoint, checkpoint.read_bytes().replace(b"b.parquet", b"a.parquet", 1))
    with pytest.raises(CoverwatchError, match=r"is damaged .*checksum"):
        expand([table])


def test_a_removed_file_is_refused_when_named_alone(table):
    with pytest.raises(CoverwatchError, match="not a current file"):
        expand([table / "a.parquet"])


@pytest.mark.parametrize("named", ["t", "t/data", "t/data/*.parquet"])
@pytest.mark.parametrize(
    ("mark", "name"),
    [
        ("metadata/v2.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("snapshot/snapshot-1", "Paimon"),
    ],
)
def test_another_table_format_is_refused_by_name(tmp_path, mark, name, named):
    saved(tmp_path / "t" / mark, "{}")
    saved(tmp_path / "t/data/part-0.parquet", as_typed_parquet([score("a")]))
    with pytest.raises(CoverwatchError, match=f"{name} table, which Coverwatch does not read"):
        expand([tmp_path / named])
