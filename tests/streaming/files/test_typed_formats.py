"""Every format gives the same events, and the typed ones keep what their types mean."""

import struct
from datetime import UTC, date, datetime, timedelta

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pyarrow import parquet

from coverwatch_monitor.errors import CoverwatchError
from tests.support.datasets.exports import as_csv, as_zip, written
from tests.support.datasets.file_formats import PACKERS, WRITERS, as_stata
from tests.support.datasets.sas_files import as_sas7bdat, as_xport
from tests.support.reading import events, records, saved

NIGHT = datetime.fromisoformat("2024-03-01T02:30")
LOANS = st.fixed_dictionaries(
    {
        "scored_at": st.integers(0, 10**7).map(lambda seconds: NIGHT + timedelta(seconds=seconds)),
        "pd": st.integers(0, 10**6).map(lambda millionths: millionths / 10**6),
        "income": st.none() | st.integers(-(10**9), 10**9).map(lambda cents: cents / 100),
        "employer": st.sampled_from([None, "Mill", "Müller, Sohn", 'The "Crown" Inn', 'Tyres 17"', "A\\B", "--"]),
    }
)


@pytest.mark.slow
@settings(max_examples=8, phases=[Phase.generate])
@given(loans=st.lists(LOANS, min_size=1, max_size=50), packers=st.permutations(list(PACKERS) * 3))
def test_every_format_in_any_packing_gives_the_same_events(tmp_path_factory, loans, packers):
    first = {"scored_at": NIGHT, "pd": 0.5, "income": 0.5, "employer": "Forge"}
    rows = [{"id": f"L{number}"} | first | loan for number, loan in enumerate([first, *loans])]
    path = tmp_path_factory.mktemp("book") / "file"
    model = {"features": ["income", "employer"], "timezone": "Asia/Tokyo"}
    clean = events(saved(path, as_csv(rows)), **model)
    assert [event[2] for event in clean] == [row["pd"] for row in rows]
    for (name, write), packer in zip(WRITERS.items(), packers, strict=False):
        assert events(saved(path, PACKERS[packer](write(rows))), **model) == clean, (name, packer)


def test_an_archive_gives_all_its_parts_or_those_named_for_the_feed(tmp_path):
    parts = {"t/region=north/1.csv": "id,pd\na,0.1", "t/region=south/1.csv": "pd,id\n0.2,b"}
    assert [row["region"] for row in records(saved(tmp_path / "a", as_zip(parts)))] == ["north", "south"]
    both = saved(tmp_path / "b", as_zip({"scores.csv": "id,pd\na,0.1", "labels.csv": "id,default\na,1"}))
    assert records(both, feed="labels") == [{"id": "a", "default": "1"}]


@pytest.mark.parametrize(
    ("zone", "metadata", "has_schema", "hours_late"),
    [
        pytest.param(None, {"org.apache.spark.version": "3.5.1"}, False, 0, id="Spark"),
        pytest.param(None, {}, False, 0, id="Hive"),
        pytest.param("Asia/Tokyo", {}, True, 0, id="Arrow with a zone"),
        pytest.param(None, {}, True, 5, id="Arrow without a zone"),
    ],
)
def test_int96_times_are_instants_unless_the_writer_says_otherwise(tmp_path, zone, metadata, has_schema, hours_late):
    times = pa.array([NIGHT], pa.timestamp("us", zone))
    table = pa.table(
        {"id": ["a"], "pd": [0.1], "scored_at": times, "meta": pa.StructArray.from_arrays([times], ["at"])}
    )
    with parquet.ParquetWriter(tmp_path / "file", table.schema, flavor="spark", store_schema=has_schema) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata(metadata)
    expected = (NIGHT.replace(tzinfo=UTC) + timedelta(hours=hours_late)).timestamp() * 1e6
    for column in ("scored_at", "meta.at"):
        assert events(tmp_path / "file", timezone="America/New_York", fields={"scored_at": column})[0][1] == expected


@pytest.mark.parametrize(
    ("frequency", "start"),
    [("M", "2024-03-01"), ("Q", "2024-01-01"), ("Y-JUN", "2023-07-01"), ("W", "2024-02-26"), ("h", "2024-03-01 02:00")],
)
def test_a_pandas_period_is_its_start(tmp_path, frequency, start):
    frame = pd.DataFrame({"month": pd.PeriodIndex([NIGHT, None], freq=frequency)})
    first, second = records(saved(tmp_path / "file", written(frame.to_parquet)))
    assert (pd.Timestamp(first["month"]), second["month"]) == (pd.Timestamp(start), None)


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_a_duration_is_in_days(tmp_path, unit):
    table = pa.table({"late": pa.array([timedelta(days=45), None], pa.duration(unit))})
    assert records(saved(tmp_path / "file", written(parquet.write_table, table))) == [{"late": 45}, {"late": None}]


def test_stata_gives_labels_months_and_long_texts_past_its_first_batch(tmp_path):
    rows = [{"status": number % 3, "month": NIGHT, "note": f"n{number}"} for number in range(2002)]
    options = {"value_labels": {"status": {0: "Paid", 1: "Paid"}}, "convert_dates": {"month": "tm"}}
    read = records(saved(tmp_path / "file", as_stata(rows, convert_strl=["note"], **options)))
    assert read == [row | {"status": ["Paid", "Paid", "2"][row["status"]], "month": "2024-03-01"} for row in rows]


@pytest.mark.parametrize("write", [as_sas7bdat, as_xport, lambda rows: as_xport(rows, 5)])
def test_sas_gives_zeros_dates_and_every_row(tmp_path, write):
    rows = [{"x": number - 1, "day": date(2024, 2, 29) if number else None} for number in range(2003)]
    expected = [row | {"day": row["day"] and "2024-02-29"} for row in rows]
    assert records(saved(tmp_path / "file", write(rows))) == expected


def test_a_sas_data_set_names_its_own_encoding(tmp_path):
    assert records(saved(tmp_path / "file", as_sas7bdat([{"city": "Łódź"}], "cp1250"))) == [{"city": "Łódź"}]


ROWS = [{"x": number + 0.5, "y": "abc"} for number in range(900)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: as_sas7bdat(ROWS, page_type=0x180), "deleted in place"),
        (lambda: as_sas7bdat(ROWS)[:-4096], "cut short"),
        (lambda: as_xport(ROWS)[:-80], "cut short"),
        (lambda: as_xport(ROWS) + as_xport(ROWS)[240:], "several data sets"),
        (lambda: as_stata(ROWS, 114)[:-110], "cut short"),
    ],
)
def test_a_data_set_that_would_give_the_wrong_rows_is_refused(tmp_path, content, message):
    with pytest.raises(CoverwatchError, match=message):
        records(saved(tmp_path / "file", content()))


@pytest.mark.parametrize("states", [(5, 4, 4), (4, 4, 5), (4, 3, 6)])
def test_a_compressed_sas_data_set_is_read_unless_rows_were_deleted_or_moved(tmp_path, states):
    rows = [{"id": f"L{number}", "pd": number / 8} for number in range(3)]
    assert records(saved(tmp_path / "file", as_sas7bdat(rows, states=(4, 4, 4)))) == rows
    with pytest.raises(CoverwatchError, match="deleted in place: copy it with a DATA step"):
        records(saved(tmp_path / "file", as_sas7bdat(rows, states=states)))


def test_a_parquet_page_that_fails_its_checksum_is_refused(tmp_path):
    path = tmp_path / "file"
    parquet.write_table(pa.table({"pd": [0.0271]}), path, compression="none", write_page_checksum=True)
    assert records(path) == [{"pd": 0.0271}]
    saved(path, path.read_bytes().replace(struct.pack("<d", 0.0271), struct.pack("<d", 0.4336), 1))
    with pytest.raises(CoverwatchError, match=r"is damaged .*checksum"):
        records(path)


def test_a_missing_temporary_folder_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    with pytest.raises(CoverwatchError, match="set TMPDIR to a writable folder"):
        records(saved(tmp_path / "file", PACKERS["zstd"](b"id\n1\n")))
