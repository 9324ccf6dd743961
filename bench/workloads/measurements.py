# SPDX-License-Identifier: MIT
"""Summarises the readings of many sensors, and then looks at single intervals."""

import numpy

SENSORS, READINGS = 256, 16384
generator = numpy.random.default_rng(1)
# Each sensor drifts, and reports in steps of a tenth of a degree.
table = numpy.empty((SENSORS, READINGS))
for row in table:
    row[:] = (200 + generator.integers(-1, 2, READINGS).cumsum()) / 10
means = numpy.array([row.mean() for row in table])
peaks = 0.0
for _ in range(6000):
    sensor, start = generator.integers(SENSORS), generator.integers(READINGS - 64)
    peaks += table[sensor, start:][:64].max() - means[sensor]
print(round(peaks), round(sum(row.max() - row.min() for row in table)))
