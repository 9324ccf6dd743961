# SPDX-License-Identifier: MIT
"""The page store's server. Each part imports only those below it:

main.py        starting and stopping
options.py     the command line
systemd.py     the memory and the key that systemd keeps for the service
net/           accepting connections, and serving the two protocols
topics/        subscriptions and messages, for any store
builtin/       the store that keeps pages in memory or in a file
redis/         the store that keeps pages in Redis
store.py       what the server asks of a store
connection.py  one client's socket
ratelimit.py   keeping repeated problems from filling the log
wire.py        the protocols' messages
"""
