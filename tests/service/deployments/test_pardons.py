from dataclasses import replace
from itertools import count

from tests.support.canaries import release
from tests.support.service_traffic import ok, play


def test_one_normal_acts_on_the_next_rollout_and_a_dispute_takes_it_back(replica):
    client, other, numbers = replica(), replica(), count()

    def verdict(server=client, **changes):
        number = next(numbers)
        rollout = release(steps=12, seed=number, history=300, **changes)
        return play(
            server, f"d{number}", replace(rollout, first_slot=rollout.first_slot + 60 * number)
        )["verdict"]

    def label(labeler, score):
        ok(client.post("/v1/deployments/d0/labels", json={"labeler": labeler, "score": score}))

    assert verdict(cpu_cores=2.2) == "rollback"
    label("ana", -1)
    assert verdict(cpu_cores=2.2) == "rollback"
    label("ana", 0)
    assert verdict(other, cpu_cores=2.2) == "healthy"
    assert verdict(cpu_cores=4) == verdict(memory_bytes=2.2) == "rollback"
    label("bo", 3)
    assert verdict(cpu_cores=2.2) == "rollback"
