# SPDX-License-Identifier: MIT
"""What run.sh does: fetch kernels, build, and drive QEMU guests."""
