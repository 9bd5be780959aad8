"""Prints MAPIE's ACI updates a second, given a whole batch at once. Runs in MAPIE's own environment."""

import time
import warnings

import numpy as np
from mapie.regression import TimeSeriesRegressor
from sklearn.linear_model import LinearRegression

warnings.simplefilter("ignore")
random, reference, updates = np.random.default_rng(0), 2500, 3000
inputs = random.random((reference + updates, 1))
outcomes = inputs[:, 0] + random.standard_normal(len(inputs))
model = LinearRegression().fit(inputs[:reference], outcomes[:reference])
aci = TimeSeriesRegressor(model, method="aci", cv="prefit").fit(inputs[:reference], outcomes[:reference])
aci.predict(inputs[:1], confidence_level=0.9)
began = time.perf_counter()
aci.adapt_conformal_inference(inputs[reference:], outcomes[reference:], gamma=0.005, confidence_level=0.9)
print(updates / (time.perf_counter() - began))
