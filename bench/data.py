# SPDX-License-Identifier: MIT
"""The inputs of the real programs, generated from a seed."""

import csv
import itertools
import json
import random
from pathlib import Path
from typing import Any

ONSETS = "b c d f g h l m n p r s t v w br ch cl st th tr".split() + [""]
RIMES = "a e i o u an ar at ed en er es in ing ion is it on or ou ut".split()
STATES = "pending paid shipped delivered returned".split()


class _Shop:
    """Invents orders and prose. Words follow Zipf's law, as in a language."""

    def __init__(self) -> None:
        self.random = random.Random(1)
        self._words = [self._word(1 + (n > 60) + (n > 900)) for n in range(4000)]
        self._weights = [*itertools.accumulate(1 / n for n in range(1, 4001))]
        self._products = [self.text(4) for _ in range(300)]

    def _word(self, syllables: int) -> str:
        choice = self.random.choice
        return "".join(choice(ONSETS) + choice(RIMES) for _ in range(syllables))

    def text(self, words: int) -> str:
        chosen = self.random.choices(self._words, cum_weights=self._weights, k=words)
        return " ".join(chosen)

    def order(self, number: int, items: int) -> dict[str, Any]:
        below = self.random.randrange
        customer = below(20000)
        return {
            "id": number,
            "customer": customer,
            "email": f"customer{customer}@example.com",
            "status": self.random.choice(STATES),
            "placed": f"2024-{1 + below(12):02}-{1 + below(28):02}T{below(24):02}:00Z",
            "note": self.text(6),
            "items": [
                {
                    "product": self.random.choice(self._products),
                    "quantity": 1 + below(5),
                    "price": below(100) + 0.99,
                    "currency": "EUR",
                }
                for _ in range(items)
            ],
        }


def _write_ordinary(folder: Path) -> None:
    shop = _Shop()
    with (folder / "orders.json").open("w") as file:
        file.writelines(json.dumps(shop.order(n, 2)) + "\n" for n in range(10000))
    with (folder / "orders.csv").open("w", newline="") as file:
        for n in range(80000):
            *fields, items = shop.order(n, 3).values()
            csv.writer(file).writerow([*fields, *(item["product"] for item in items)])
    with (folder / "log.txt").open("w") as file:
        for n in range(70000):
            order = shop.order(n, 1)
            file.write(
                f"{order['placed']} INFO orders.service: order {n} of {order['email']}"
                f" is {order['status']}, with {order['items'][0]['product']};"
                f" the customer wrote: {order['note']}\n"
            )
    with (folder / "redis.txt").open("w") as file:
        for n in range(12000):
            key, value = f"order:{n:05}", json.dumps(shop.order(n, 12))
            file.write(f"*3\r\n$3\r\nSET\r\n$11\r\n{key}\r\n")
            file.write(f"${len(value)}\r\n{value}\r\n")
        for _ in range(16000):
            file.write(f"GETRANGE order:{shop.random.randrange(12000):05} 900 910\r\n")


def _write_random(folder: Path) -> None:
    generator = random.Random(1)
    lines = (generator.randbytes(400).replace(b"\n", b" ") for _ in range(40000))
    (folder / "lines.bin").write_bytes(b"\n".join(lines))
    (folder / "noise.bin").write_bytes(generator.randbytes(1 << 17) * 96)


def write(folder: Path) -> None:
    _write_ordinary(folder)
    _write_random(folder)
