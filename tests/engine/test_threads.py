"""The limit on the threads of matrix products."""

from contextlib import ExitStack

from threadpoolctl import threadpool_info, threadpool_limits

from daskwfcm.engine.threads import serial_products


def least_threads():
    return min(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")


def test_the_last_of_two_overlapping_fits_lifts_the_limit():
    with threadpool_limits(2, "blas"), ExitStack() as first, ExitStack() as second:
        first.enter_context(serial_products)
        second.enter_context(serial_products)
        first.close()
        assert least_threads() == 1
        second.close()
        assert least_threads() == 2
