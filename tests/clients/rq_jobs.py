"""The jobs of test_frameworks.py, for its RQ client and worker alike."""

from rq import get_current_job
from rq.job import Job


class JobWithoutStreams(Job):
    """Keeps its result in the job's hash, as RQ does for a Redis older than 5.0."""

    supports_redis_streams = False


def square(number):
    return number * number


def add_up_dependencies():
    return sum(job.result for job in get_current_job().fetch_dependencies())


def fail_at_first():
    if get_current_job().connection.incr("attempts") == 1:
        raise ValueError("as planned")
    return "recovered"


def fail():
    raise ValueError("as planned")
