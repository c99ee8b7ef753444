"""A Celery application, for test_frameworks.py. Usage: celery_jobs.py worker|client

The client prints what it saw as JSON.
"""

import json
import os
import sys

from celery import Celery, chord

app = Celery("jobs", broker=os.environ["REDIS_URL"], backend=os.environ["REDIS_URL"])


@app.task
def square(number):
    return number * number


@app.task
def collect(numbers):
    return numbers


@app.task
def fail():
    raise ValueError("as planned")


def run_client():
    return {"chord": chord(square.s(number) for number in range(150))(collect.s()).get(),
            "delayed chain": (square.s(3).set(countdown=0.2) | square.s()).delay().get(),
            "failure": repr(fail.delay().get(propagate=False)),
            "workers": len(app.control.ping(timeout=60, limit=1))}


if sys.argv[1] == "worker":
    app.worker_main(["worker", "--concurrency", "2"])
else:
    print(json.dumps(run_client()))
