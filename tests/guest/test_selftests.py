# SPDX-License-Identifier: MIT
"""Each kselftest case by itself, so that the rig checks up after each."""

import pytest

from harness.guest import quote
from harness.shell import BUILD, ROOT
from ktap import cases, check
from rig import NETMALLOC

# Each case has a window of 64 pages, where the pager works in batches. With two
# pages it works on one at a time, which can change the outcome only of these.
ALSO_WITH_TWO_PAGES = """
    a_page_goes_with_its_last_region the_last_byte_is_kept
    both_sides_write the_child_exits_first fork_from_a_threaded_program
    read_and_write o_direct_larger_than_the_window vmsplice_pins_its_pages
    an_unannounced_write_by_a_device_is_kept io_uring_registered_buffers
    futexes_private_and_shared a_thread_stack a_signal_stack proc_pid_mem
    protection_changes locked_pages_stay_until_they_are_unlocked
    pages_in_every_state_move
    the_window_bounds_what_is_local only_dirty_pages_are_written
    one_instruction_gets_all_its_pages so_do_those_of_64_threads
    the_counters_of_128_threads_are_exact the_whole_family_is_far
    locked_memory_stays_until_it_is_unlocked isolation_holds_for_local_and_stored_pages
""".split()
RACES = """
    threads_allocate_side_by_side fork_from_a_threaded_program
    discard_takes_a_page_that_another_thread_is_unmapping
    faults_go_on_during_a_large_discard so_do_those_of_64_threads
    the_counters_of_128_threads_are_exact eviction_races_with_the_freeing_of_page_tables
    fork_while_other_threads_allocate heaps_are_destroyed_while_others_free
    many_publish_and_take_at_once
""".split()
HUGE = ["no_bookkeeping_can_land_in_a_huge_page"]
CASES = cases(ROOT / "tests/selftests")
assert {*ALSO_WITH_TWO_PAGES, *RACES, *HUGE} <= {case for _, case in CASES}


def runs():
    for program, case in CASES:
        marks = [pytest.mark.guest(parallel=True)] * (case in RACES)
        marks += [pytest.mark.guest(needs="TRANSPARENT_HUGEPAGE")] * (case in HUGE)
        if case in ALSO_WITH_TWO_PAGES:
            yield pytest.param(program, case, 2, marks=marks)
        # The heap library meets the kernel through the calls that the others test.
        if not program.startswith("heap"):
            marks = [*marks, pytest.mark.every_kernel]
        yield pytest.param(program, case, 64, marks=marks)


@pytest.mark.parametrize("program,case,window", [*runs()])
def test_selftest(rig, program, case, window):
    rig.set_window(window)
    command = [BUILD / "tests/selftests" / program, "-t", case]
    if program.startswith("heap"):
        command = [NETMALLOC, "run", "--local", f"{4 * window}K", "--", *command]
    process = rig.guest.attempt(quote(*command))
    check(process.status, process.out + process.err)
