# SPDX-License-Identifier: MIT
"""Topics. A member is a machine that publishes or subscribes through the store.

members.py  the members' connections, and expiring those that have gone
broker.py   who subscribes to which topic, and who holds which message
quota.py    how many pages and records the topics of each user take
"""
