from hbench.agents.dataset import TaskSource


def test_a_release_written_as_a_coroutine_is_run():
    released = []

    class Task:
        async def release(self):
            released.append(self)

    source = TaskSource(Task)
    task = source.task
    source.release()
    source.release()

    assert released == [task]
