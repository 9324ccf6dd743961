#!/usr/bin/env python3
# SPDX-License-Identifier: MIT
"""The netmalloc page store. Run with --help for its options."""

import sys

if __name__ == "__main__":
    # Compiled files beside an installed copy would outlive its removal.
    sys.dont_write_bytecode = True
    from netmalloc_server.main import main

    sys.exit(main())
