"""Frameworks' locks, caches, limiters and queues, as Debian ships them. Run by `make test-clients`."""

import json
import os
import signal
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import limits
import pytest
import redis
import rq
import rq_jobs
from harness import PATIENCE, UNPACKED, wait_until

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore:job.(result|exc_info) is deprecated")  # older RQs have only those


def url_of(server):
    return f"redis://127.0.0.1:{server.port}/0"


def missing_commands(server):
    """Frameworks tend to swallow errors, so a right outcome does not show that every command was there."""
    return sorted(server.client().info("missing"))


@pytest.fixture
def environment(server, tmp_path):
    return os.environ | {"REDIS_URL": url_of(server), "JOBS_FOLDER": str(tmp_path), "PYTHONPATH": str(HERE),
                         "PYTHONDONTWRITEBYTECODE": "1"}


@pytest.fixture
def start_program(environment, tmp_path):
    """Each has a process group of its own, so that its children end with it."""
    programs = []

    def start(*words, stdout=None, **variables):
        programs.append(subprocess.Popen(words, env=environment | variables, cwd=tmp_path, stdout=stdout,
                                         start_new_session=True))
        return programs[-1]

    yield start
    for program in programs:
        if program.poll() is None:
            os.killpg(program.pid, signal.SIGKILL)
            program.wait()


def stop_worker(worker):
    worker.terminate()
    assert worker.wait(PATIENCE) == 0


def symfony(server, function):
    """Returns what that function of symfony.php saw, and the errors that Symfony logged."""
    php = max(UNPACKED.glob("usr/bin/php[0-9]*"))
    extensions = max(UNPACKED.glob("usr/lib/php/*/redis.so")).parent
    settings = [f"extension_dir={extensions}", "extension=igbinary", "extension=redis", "display_errors=stderr",
                f"include_path={UNPACKED / 'usr/share/php'}"]
    done = subprocess.run([php, "-n", *(f"-d{setting}" for setting in settings), HERE / "symfony.php", url_of(server),
                           function], capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


def test_symfony_lock(server, client):
    seen, errors = symfony(server, "locks")
    assert seen == {"first acquires": True,
                    "second acquires meanwhile": False,
                    "second reads meanwhile": False,
                    "a refresh extends it": True,
                    "first holds it after a release": False,
                    "two read together": True,
                    "a reader is promoted beside another": False,
                    "a reader is promoted alone": True,
                    "a waiter gets it once it lapses": True}
    assert errors == "" and client("EXISTS", "invoice") == 0
    assert missing_commands(server) == []


@pytest.mark.parametrize("flags", [(), ("--maxmemory", "64mb", "--maxmemory-policy", "volatile-lru")])
def test_symfony_cache_invalidates_by_tag(start, flags):
    server = start(*flags)
    computed, errors = symfony(server, "tags")
    assert errors == ""
    assert computed == {"empty": [*range(300)], "full": [], "small tag": [*range(30, 40)],
                        "large tag": [*range(200, 300)], "delete": [7], "clear": [*range(300)]}
    assert missing_commands(server) == []


def test_symfony_cache_stores_nothing_under_a_policy_that_could_evict_its_tags(start):
    """It reads the policy from INFO, and demands noeviction or volatile-*."""
    server = start("--maxmemory-policy", "allkeys-lru")
    is_saved, errors = symfony(server, "save_one")
    assert not is_saved and '"allkeys-lru" is *not* supported' in errors
    assert server.client()("DBSIZE") == 0 and missing_commands(server) == []


@pytest.mark.parametrize("allowance", [5, 300])
def test_limits_moving_window(server, allowance):
    storage = limits.storage.storage_from_string(url_of(server))
    limiter = limits.strategies.MovingWindowRateLimiter(storage)
    hourly = limits.parse(f"{allowance}/hour")
    assert limiter.hit(hourly, "ann", cost=2) and limiter.get_window_stats(hourly, "ann")[1] == allowance - 2
    assert [limiter.hit(hourly, "ann") for _ in range(allowance)] == [True] * (allowance - 2) + [False] * 2
    assert not limiter.test(hourly, "ann") and limiter.hit(hourly, "bob")
    limiter.clear(hourly, "ann")
    assert limiter.hit(hourly, "ann")

    brief = limits.parse("2/second")
    wait_until(lambda: not limiter.hit(brief, "ann"))
    assert wait_until(lambda: limiter.hit(brief, "ann"))
    assert missing_commands(server) == []


def test_celery_with_a_chord(server, client, start_program):
    caller = start_program(sys.executable, HERE / "celery_jobs.py", "client", stdout=subprocess.PIPE)
    wait_until(lambda: client("LLEN", "celery") == 150)  # past the packed form, as the chord's results will be
    worker = start_program(sys.executable, HERE / "celery_jobs.py", "worker")
    assert json.loads(caller.communicate(timeout=PATIENCE)[0]) == {
        "chord": [number * number for number in range(150)], "delayed chain": 81,
        "failure": "ValueError('as planned')", "workers": 1}
    stop_worker(worker)
    assert client("EXISTS", "celery", "unacked", "unacked_index") == 0
    assert missing_commands(server) == []


def start_rq_worker(start_program, server, *flags):
    return start_program(sys.executable, "-c", "from rq.cli import main; main()", "worker", "--url", url_of(server),
                         *flags)


def test_rq_with_results_in_hashes(server, start_program):
    queue = rq.Queue(connection=redis.Redis.from_url(url_of(server)), job_class=rq_jobs.JobWithoutStreams)
    squares = [queue.enqueue(rq_jobs.square, number) for number in range(10)]
    total = queue.enqueue(rq_jobs.add_up_dependencies, depends_on=squares)
    retried = queue.enqueue(rq_jobs.fail_at_first, retry=rq.Retry(max=1))
    failed = queue.enqueue(rq_jobs.fail)
    cancelled = queue.enqueue(rq_jobs.square, 0)
    cancelled.cancel()
    scheduled = queue.enqueue_in(timedelta(seconds=1), rq_jobs.square, 12)
    assert (len(queue), total.get_status(), scheduled.get_status()) == (12, "deferred", "scheduled")

    worker = start_rq_worker(start_program, server, "--with-scheduler", "--job-class", "rq_jobs.JobWithoutStreams")
    wait_until(lambda: queue.finished_job_registry.count == 13)
    assert [job.result for job in (total, retried, scheduled, cancelled)] == [285, "recovered", 144, None]
    assert queue.failed_job_registry.get_job_ids() == [failed.id]
    assert "as planned" in queue.fetch_job(failed.id).exc_info
    assert rq.Worker.count(queue=queue) == 1
    stop_worker(worker)
    assert (rq.Worker.count(queue=queue), len(queue)) == (0, 0)
    assert missing_commands(server) == []


@pytest.mark.xfail(hasattr(rq.job.Job, "supports_redis_streams"), strict=True, raises=AssertionError,
                   reason="RQ keeps results in streams, which Firn lacks")
def test_rq_as_it_comes(server, start_program):
    job = rq.Queue(connection=redis.Redis.from_url(url_of(server))).enqueue(rq_jobs.square, 12)
    start_rq_worker(start_program, server, "--burst").wait(PATIENCE)
    assert missing_commands(server) == []
    assert job.result == 144


@pytest.fixture
def sidekiq(environment, start_program, tmp_path):
    class Sidekiq:
        THREADS = 4

        def call(self, *words):
            return subprocess.check_output(["ruby", HERE / "sidekiq_jobs.rb", *map(str, words)], env=environment,
                                           timeout=PATIENCE)

        def start_worker(self, **variables):
            return start_program("sidekiq", "-r", HERE / "sidekiq_jobs.rb", "-c", str(self.THREADS), "-q", "urgent",
                                 "-q", "default", **variables)

        def done(self):
            return (tmp_path / "done").read_text().split()

    (tmp_path / "done").touch()
    return Sidekiq()


def test_sidekiq(server, sidekiq):
    sidekiq.call("enqueue_mixed")
    worker = sidekiq.start_worker()
    wait_until(lambda: len(sidekiq.done()) >= 202)
    assert json.loads(sidekiq.call("statistics"))["workers"] == 1
    stop_worker(worker)
    assert sorted(sidekiq.done()) == sorted([*map(str, range(200)), "urgent", "soon"])
    assert json.loads(sidekiq.call("statistics")) == {
        "processed": 204, "failed": 2, "queues": {"default": 0, "urgent": 0}, "scheduled": [["later"]],
        "retries": ["as planned"], "dead": ["Fail"], "workers": 0}
    assert missing_commands(server) == []


def test_no_job_is_lost_when_the_server_is_killed(server, client, sidekiq, tmp_path):
    """This uses Sidekiq with GitLab's reliable fetch, whose protocol keeps a job on the server until it has run:
    RPOPLPUSH moves it to the worker's own list, and LREM then takes it off. So none is lost provided that the server
    keeps each acknowledged push, and does all of a move or none.

    Plain Sidekiq, RQ and Celery take a job with BRPOP or BLPOP. They lose it, on any server, if that dies after it has
    logged the pop and before it has replied.
    """
    count, kills = 800, 3
    sidekiq.call("enqueue", count)
    worker = sidekiq.start_worker(RELIABLE_FETCH="yes")
    for kill in range(kills):
        wait_until(lambda: len(sidekiq.done()) >= 100 + 200 * kill)
        if kill == 1:  # so that the later restarts are from a snapshot and a log
            assert client("SAVE") == "OK"
        assert missing_commands(server) == []
        client = server.crash_and_restart()
        assert client("LLEN", "queue:default") > 0
    (tmp_path / "finish").touch()
    wait_until(lambda: client("LLEN", "queue:default") == 0)
    stop_worker(worker)

    # A job whose move or removal met a kill is still on the worker's list. The next worker takes those back, once these
    # keys have expired, which takes up to an hour.
    assert client("DEL", *client("KEYS", "reliable-fetcher-*")) == 2
    worker = sidekiq.start_worker(RELIABLE_FETCH="yes")
    wait_until(lambda: client("EXISTS", "reliable-fetcher-cleanup-lock"))
    wait_until(lambda: len(set(sidekiq.done())) == count and client("KEYS", "*queue:*") == [])
    assert set(sidekiq.done()) == set(map(str, range(count)))
    assert len(sidekiq.done()) <= count + kills * sidekiq.THREADS, "only a job in hand at a kill may run twice"
    assert missing_commands(server) == []
