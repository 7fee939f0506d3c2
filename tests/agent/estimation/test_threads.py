from threadpoolctl import threadpool_info, threadpool_limits

from tests.agent.estimation.series import expose


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_an_estimate_uses_one_blas_thread_and_gives_the_caller_its_own_back():
    series, during = expose(count=4), set()

    def frames():
        for frame in series.frames:
            during.update(blas_threads())
            yield frame

    with threadpool_limits(2, "blas"):
        before = blas_threads()
        series.estimate(frames())
        assert (during, blas_threads()) == ({1}, before)
