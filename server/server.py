#!/usr/bin/env python3
# SPDX-License-Identifier: MIT
"""The netmalloc page store. Run with --help for its options."""

import sys

from netmalloc_server.main import main

if __name__ == "__main__":
    sys.exit(main())
