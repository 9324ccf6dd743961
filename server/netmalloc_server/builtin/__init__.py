# SPDX-License-Identifier: MIT
"""The built-in store. Each module imports only those below it:

store.py      the store and its clients
storefile.py  the file that lets the pages outlive the process
native.py     the table in C, which is in server/native/
table.py      the table, which finds each client's pages in the arena
arena.py      the arena, which has a slot for each page
records.py    the records of topics
machine.py    how much memory there is
"""
