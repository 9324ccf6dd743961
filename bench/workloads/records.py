# SPDX-License-Identifier: MIT
"""Loads a file of JSON records into a dictionary, and looks them up at random."""

import json
import random
import sys

with open(sys.argv[1]) as lines:
    orders = {order["id"]: order for order in map(json.loads, lines)}
generator = random.Random(1)
total = 0.0
for _ in range(len(orders)):
    order = orders[generator.randrange(len(orders))]
    total += sum(item["quantity"] * item["price"] for item in order["items"])
print(round(total))
