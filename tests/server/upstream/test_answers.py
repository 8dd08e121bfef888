import asyncio

from dhproxy.server.upstream.answers import Answers


def test_it_is_bounded_and_outlasts_no_step_of_the_clock(clock):
    answers = Answers(clock, 2)
    for key in (b"a", b"b", b"c"):
        answers.put(key, key, 60)
    assert [answers.get(key) for key in (b"a", b"b", b"c")] == [None, b"b", b"c"]
    clock.advance(-1)
    assert answers.get(b"c") is None
    assert answers.key_for("secret") != Answers(clock, 2).key_for("secret")


async def test_a_question_lasts_as_long_as_anyone_waits(clock):
    answers, asked = Answers(clock, 2), asyncio.Queue()

    def ask_twice(key):
        async def question():
            asked.put_nowait(answer := asyncio.get_running_loop().create_future())
            return await answer, 60

        return [asyncio.create_task(answers.ask(key, question)) for _ in range(2)]

    first, second = ask_twice(b"a")
    answer = await asked.get()
    first.cancel()
    await asyncio.wait([first])
    answer.set_result("yes")
    assert (await second, answers.get(b"a"), asked.qsize()) == ("yes", "yes", 0)

    waiters = ask_twice(b"b")
    answer = await asked.get()
    for waiter in waiters:
        waiter.cancel()
    await asyncio.wait(waiters)
    assert answer.cancelled()
