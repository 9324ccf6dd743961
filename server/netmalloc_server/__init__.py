# SPDX-License-Identifier: MIT
"""The page store's server.

main parses the options; listener accepts connections and ends overdue ones;
protocol1 and protocol2 serve one each; store is what they keep pages in, and
memory and redis_store are the two there are.
"""
