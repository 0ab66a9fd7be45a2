"""Steps that wait side by side. No Spark is needed: each request is answered with its own name."""

from contextlib import contextmanager

import pytest

from cqrspark.spark.deferred import Deferred, Request, together


class Named(Request):
    def __init__(self, name):
        self.name = name


def rounds_and_result(work):
    rounds, steps = [], work.__await__()
    try:
        while True:
            waiting = list(dict.fromkeys(next(steps)))
            rounds.append("".join(request.name for request in waiting))
            for request in waiting:
                request.answer = request.name
    except StopIteration as end:
        return rounds, end.value


async def asking(names, then=None):
    answers = "".join([await Named(name) for name in names])
    if then:
        raise then
    return answers


def test_steps_share_each_round_and_keep_their_order():
    work = together(asking("abc"), None, asking(""), together(asking("d"), asking("ef")))
    assert rounds_and_result(work) == (["ade", "bf", "c"], ["abc", None, "", ["d", "ef"]])


def test_nothing_to_ask_takes_no_round():
    assert rounds_and_result(together()) == ([], [])
    assert rounds_and_result(together(None, asking(""))) == ([], [None, ""])


def test_shared_work_is_done_once_for_steps_that_come_early_and_late():
    shared = Deferred(asking("ab"))

    async def after(names):
        return await asking(names) + await shared

    work = together(after(""), after("x"), after("xyz"), shared)
    assert rounds_and_result(work) == (["axx", "by", "z"], ["ab", "xab", "xyzab", "ab"])


@pytest.mark.parametrize("answer", [0, [], False, ""])
def test_an_empty_answer_is_an_answer(answer):
    request = Request()
    step = Deferred(request)
    assert step.advance() == step.advance() == [request]
    request.answer = answer
    assert step.advance() == []
    assert rounds_and_result(step) == ([], answer)


def test_of_two_errors_in_one_round_the_earlier_steps_comes():
    with pytest.raises(KeyError):
        rounds_and_result(together(asking("a", KeyError), asking("b", OSError)))
    with pytest.raises(OSError):
        rounds_and_result(together(asking("aa", KeyError), asking("b", OSError)))


def test_an_error_makes_the_other_steps_leave_their_blocks():
    left = []

    @contextmanager
    def block(name):
        try:
            yield
        finally:
            left.append(name)

    async def inside(name):
        with block(name):
            await asking("long")

    work = together(inside("first"), asking("a", KeyError), together(inside("nested")))
    with pytest.raises(KeyError):
        rounds_and_result(work)
    assert left == ["first", "nested"]


def test_every_step_that_awaits_failed_work_gets_its_error():
    shared = Deferred(asking("a", KeyError))

    async def caught():
        try:
            return await shared
        except KeyError:
            return "caught"

    assert rounds_and_result(together(caught(), caught()))[1] == ["caught", "caught"]
