# SPDX-License-Identifier: MIT
"""The store in Redis. Each module imports only those below it:

store.py    the store, and the clients' sessions
records.py  the records of topics
pages.py    one client's pages
link.py     sending commands to one Redis or to a cluster
url.py      parsing --store
"""
