"""Real nodes as separate processes, with a node of the test's own to feed and to hear them."""

import os
import signal
import subprocess
import sys
import time
from collections import defaultdict

import pytest


class Rig:
    def __init__(self, node, folder):
        self.node, self.folder = node, folder
        self.processes, self.heard, self._inboxes = {}, defaultdict(list), {}

    def start(self, name, *words, **parameters):
        arguments = ["-r", f"__ns:={self.node.get_namespace()}", *words]
        for key, value in parameters.items():
            arguments += ["-p", f"{key}:={value}"]
        with (self.folder / name).open("a") as log:
            command = [sys.executable, "-m", f"eqf_ros.nodes.{name}", "--ros-args", *arguments]
            self.processes[name] = subprocess.Popen(command, stdout=log, stderr=log)

    def log(self, name):
        return (self.folder / name).read_text()

    def listen(self, topic, kind):
        from eqf_ros.nodes.inbox import Inbox

        self._inboxes[topic] = Inbox(self.node, topic, kind, 1000, reliable=True)

    def poll(self):
        for topic, inbox in self._inboxes.items():
            self.heard[topic] += inbox.take()

    def until(self, condition, seconds=40):
        deadline = time.monotonic() + seconds
        while not (result := condition()):
            assert time.monotonic() < deadline, [self.log(name) for name in self.processes]
            time.sleep(0.01)
            self.poll()
        return result

    def statuses(self, name):
        full = f"{self.node.get_namespace()}/{name}"
        return [s for array in self.heard["/diagnostics"] for s in array.status if s.name == full]

    def values(self, name):
        return {v.key: v.value for status in self.statuses(name)[-1:] for v in status.values}

    def ready(self):
        self.until(lambda: all(self.statuses(name) for name in self.processes))

    def call(self, name, kind, request=None):
        from rclpy.executors import SingleThreadedExecutor

        client = self.node.create_client(kind, name)
        assert client.wait_for_service(20)
        future, executor = (
            client.call_async(request or kind.Request()),
            SingleThreadedExecutor(context=self.node.context),
        )
        executor.add_node(self.node)
        executor.spin_until_future_complete(future, 20)
        executor.remove_node(self.node)
        return future.result()

    def play(self, recording, settings, end=float("inf"), rate=1.0, at=None):
        """`at` maps seconds of the recording to what is to be done then."""
        from eqf_ros.nodes.player import Player

        if not hasattr(self, "player"):
            self.player = Player(self.node, recording, settings)
        self.until(self.player.is_heard)
        actions, first = dict(at or {}), self.player.imu_samples
        for _ in self.player.steps(0.0, end, rate):
            self.poll()
            for due in [t for t in actions if t <= (self.player.imu_samples - first) / 200]:
                actions.pop(due)()

    def stop(self):
        """Interrupt each node twice, as `ros2 launch` may, and return the exit statuses."""
        for _ in range(2):
            for process in self.processes.values():
                process.send_signal(signal.SIGINT)
            time.sleep(0.05)
        return [process.wait(20) for process in self.processes.values()]


@pytest.fixture
def rig(tmp_path, monkeypatch):
    pytest.importorskip("rclpy")
    from diagnostic_msgs.msg import DiagnosticArray

    from eqf_ros.nodes.player import plain_node
    from eqf_ros.nodes.through_ros import local_environment

    for name, value in (local_environment() | {"ROS_PYTHON_CHECK_FIELDS": "1"}).items():
        monkeypatch.setenv(name, value)
    with plain_node("test", namespace=f"/test_{os.getpid()}") as node:
        rig = Rig(node, tmp_path)
        rig.listen("/diagnostics", DiagnosticArray)
        yield rig
        for process in rig.processes.values():
            process.terminate()
        for process in rig.processes.values():
            try:
                process.wait(10)
            finally:
                process.kill()
        for name in rig.processes:
            assert "Traceback" not in rig.log(name), rig.log(name)
