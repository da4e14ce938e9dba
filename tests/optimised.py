"""The tests that compile with XLA's optimisations: those that run many fits, and those that stand for what users run.

The time of the others is mostly compilation, which takes about half as long without.
"""

# Whole files, without the prefix "test_".
FILES = {"intervals", "maxima", "precision", "study", "study_processes", "errorbars", "sampling", "design", "many_ions"}
FILES |= {"mps"}
TESTS = {
    "test_nist_two_ions",
    "test_the_last_bits_of_equal_probabilities_change_no_draw",
    "test_the_shared_repeated_gates",
    "test_an_example_goes_through_to_an_interval_and_a_study",
}


def is_optimised(item):
    return item.path.stem.removeprefix("test_") in FILES or item.originalname in TESTS
