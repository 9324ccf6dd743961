# SPDX-License-Identifier: MIT
"""./run.sh bench. docs/performance.md gives the method."""
