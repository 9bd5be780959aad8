"""Prints Evidently's mean seconds for the PSI of every column of a window. Runs in Evidently's own environment."""

import sys
import time

import numpy as np
import pandas as pd
from evidently import DataDefinition, Dataset, Report
from evidently.metrics import ValueDrift


def dataset(values):
    frame = pd.DataFrame(values).add_prefix("c")
    *numbers, category = frame.columns
    frame[category] = frame[category].astype(str)
    return Dataset.from_pandas(frame, DataDefinition(numerical_columns=numbers, categorical_columns=[category]))


arrays, seconds = np.load(sys.argv[1]), []
for number in (0, *range(len(arrays) // 2)):  # the first is a warm-up
    current, reference = dataset(arrays[f"current{number}"]), dataset(arrays[f"reference{number}"])
    began = time.perf_counter()
    Report([ValueDrift(column=column, method="psi") for column in current.as_dataframe()]).run(current, reference)
    seconds.append(time.perf_counter() - began)
print(np.mean(seconds[1:]))
