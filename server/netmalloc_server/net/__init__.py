# SPDX-License-Identifier: MIT
"""Serving clients. Each module imports only those below it:

metrics.py    Prometheus metrics
listener.py   accepting connections, and ending those that are overdue
protocol2.py  serving one connection in the current protocol
protocol1.py  serving one connection in the protocol of 2014
workers.py    a pool of threads for one connection's requests
service.py    what all connections share
"""
