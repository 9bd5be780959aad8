"""Scores as Kafka Connect and Debezium write them."""

import base64
import json
from datetime import date
from decimal import Decimal
from types import SimpleNamespace

from tests.support.datasets.exports import typed

DECIMAL = "org.apache.kafka.connect.data.Decimal"
CONNECT_ROW = {
    "type": "struct",
    "fields": [
        {"field": "id", "type": "string"},
        {"field": "scored_at", "type": "int32", "name": "io.debezium.time.Date"},
        {"field": "pd", "type": "bytes", "name": DECIMAL, "parameters": {"scale": "4"}},
        {"field": "annual_inc", "type": "struct", "name": "io.debezium.data.VariableScaleDecimal", "fields": []},
    ],
}
CONNECT_CHANGE = {"type": "struct", "fields": [CONNECT_ROW | {"field": "before"}, CONNECT_ROW | {"field": "after"}]}
AVRO_ROW = {
    "type": "record",
    "name": "Value",
    "fields": [
        {"name": "id", "type": "string"},
        {"name": "scored_at", "type": {"type": "int", "connect.name": "io.debezium.time.Date"}},
        {"name": "pd", "type": {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 4}},
        {"name": "revol_util", "type": ["null", "float"]},
        *({"name": name, "type": ["null", "double"]} for name in ("annual_inc", "term")),
        *({"name": name, "type": "string"} for name in ("grade", "purpose")),
    ],
}


def avro_change(row_type=AVRO_ROW):
    states = [{"name": "before", "type": ["null", row_type]}, {"name": "after", "type": ["null", "Value"]}]
    return {"type": "record", "name": "Envelope", "fields": [*states, {"name": "op", "type": "string"}]}


def message(value, key=None, **headers):
    value, key = (json.dumps(part).encode() if isinstance(part, dict) else part for part in (value, key))
    return SimpleNamespace(
        value=value, key=key, headers=list(headers.items()), timestamp=0, topic="t", partition=0, offset=0
    )


def digits(text, scale):
    unscaled = int(Decimal(text).scaleb(scale))
    return base64.b64encode(unscaled.to_bytes(unscaled.bit_length() // 8 + 1, signed=True)).decode()


def days(text):
    return (date.fromisoformat(text) - date(1970, 1, 1)).days


def connect_row(row):
    income = {"scale": 2, "value": digits(row["annual_inc"], 2)}
    return typed([row])[0] | {"scored_at": days(row["scored_at"]), "pd": digits(row["pd"], 4), "annual_inc": income}


def avro_row(row):
    return typed([row])[0] | {"scored_at": days(row["scored_at"]), "pd": Decimal(row["pd"])}


def change(row, op="c"):
    return {"before": row if op == "d" else None, "after": None if op == "d" else row, "op": op}
