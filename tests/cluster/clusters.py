"""The cluster under test: the one-node cluster of node/, or a disposable one that a contributor names."""

import contextlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.cluster.tunnel import accepts, tunnel
from tests.tools import require, unavailable

ROOT = Path(__file__).resolve().parents[2]
SCRIPT = ROOT / "tests/cluster/node/cluster"
HOME = Path(os.environ.get("CLUSTER_HOME", Path.home() / ".cache/test-cluster"))
GPUS = 8


def run(*command, input=None, check=True, timeout=300, env=None):
    """Run a command to its end; a failure shows what it printed."""
    words = [str(word) for word in command]
    done = subprocess.run(words, input=input, capture_output=True, text=True, timeout=timeout, env=env, cwd=ROOT)
    if check and done.returncode:
        raise AssertionError(
            f"{shlex.join(words)[:500]} ended with {done.returncode}:\n{done.stdout[-4000:]}{done.stderr[-4000:]}"
        )
    return done


def wait(probe, what, timeout=120, interval=0.5):
    """The first true value of `probe()`."""
    deadline = time.monotonic() + timeout
    while not (value := probe()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout} s in vain for {what}")
        time.sleep(interval)
    return value


class Cluster:
    """What tests ask of any cluster. Nothing here reads the current kubectl context."""

    def __init__(self, kubeconfig, tools=None):
        self.env = os.environ | {"KUBECONFIG": str(kubeconfig), "KUBECTL_KUBERC": "false"}
        self.env = {name: value for name, value in self.env.items() if not name.startswith("HELM_")}
        if tools:
            self.env["PATH"] = f"{tools}{os.pathsep}{self.env['PATH']}"

    def command(self, *words):
        """The command line that runs `words` where the API server can be reached; use it with `env`."""
        return [str(word) for word in words]

    def run(self, *words, **options):
        return run(*self.command(*words), env=self.env, **options)

    def kubectl(self, *words, **options):
        return self.run("kubectl", *words, **options)

    def helm(self, *words, **options):
        return self.run("helm", *words, **options)

    def apply(self, *objects, options=(), check=True):
        """`kubectl apply`, as users do it."""
        text = "\n---\n".join(json.dumps(item) for item in objects)
        return self.kubectl("apply", *options, "-f", "-", input=text, check=check)

    def get(self, kind, name, *options):
        """The object, or None."""
        text = self.kubectl("get", kind, name, "--ignore-not-found", "-o", "json", *options).stdout
        return json.loads(text) if text.strip() else None

    def list(self, kind, *options):
        return json.loads(self.kubectl("get", kind, "-o", "json", *options).stdout)["items"]

    def build_image(self, image, *arguments):
        run(self.engine, "build", "--tag", image, *arguments, timeout=3600)
        self.load_image(image)

    def offer_gpus(self, count=GPUS, resource="nvidia.com/gpu"):
        """GPUs are only counted: the scheduler honours them, and no device appears in a pod."""
        status = {"capacity": {resource: str(count)}, "allocatable": {resource: str(count)}}
        for node in self.list("nodes"):
            patch = json.dumps({"status": status})
            self.kubectl("patch", "node", node["metadata"]["name"], "--subresource=status", "-p", patch)


class OwnCluster(Cluster):
    """The cluster of node/. It has a network of its own, with no way out."""

    engine = SCRIPT

    def __init__(self):
        if os.name != "posix" or os.geteuid() != 0 or not shutil.which("apt-get"):
            unavailable("the test cluster needs root on Debian; or see PALM_TEST_KUBECONFIG in tests/cluster/README.md")
        if run(SCRIPT, "installed", check=False).returncode:
            require("micromamba")
            run(SCRIPT, "install", timeout=3600)
        super().__init__(HOME / "run/kubeconfig", HOME / "bin")

    @property
    def running(self):
        return run(SCRIPT, "running", check=False).returncode == 0

    @property
    def _network(self):
        return f"/proc/{(HOME / 'run/pid').read_text().strip()}/ns/net"

    def start(self):
        started = run(SCRIPT, "up", check=False, timeout=600)
        if started.returncode:
            self.stop()
            unavailable(f"the test cluster does not start here: {started.stderr.strip()}")

    def stop(self):
        run(SCRIPT, "down")

    def command(self, *words):
        return super().command("nsenter", f"--net={self._network}", *words)

    def has_image(self, image):
        return image in run(SCRIPT, "images").stdout.split()

    def load_image(self, image):
        run(SCRIPT, "load", image, timeout=3600)

    def forget_images_before(self, image):
        run(SCRIPT, "prune", image)

    def forget_images(self, *images):
        self.run("ctr", "--address", HOME / "run/containerd.sock", "-n", "k8s.io", "images", "remove", *images)

    @contextlib.contextmanager
    def registry_with_tls(self, folder):
        """The node's registry on a second port, as Helm accepts no plain HTTP. Gives the certificate's file."""
        certificate, key = folder / "registry.crt", folder / "registry.key"
        words = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=registry -addext subjectAltName=DNS:localhost"
        run(*words.split(), "-out", certificate, "-keyout", key)
        settings = {"ADDR": "127.0.0.1:443", "TLS_CERTIFICATE": str(certificate), "TLS_KEY": str(key)}
        env = self.env | {f"REGISTRY_HTTP_{name}": value for name, value in settings.items()}
        with subprocess.Popen(self.command("docker-registry", "serve", HOME / "run/registry.yaml"), env=env) as server:
            try:
                wait(lambda: not self.run("bash", "-c", ": </dev/tcp/127.0.0.1/443", check=False).returncode, "TLS")
                yield certificate
            finally:
                server.kill()

    @contextlib.contextmanager
    def bucket(self, name):
        """An S3 server on the node, in the cluster's own network. Gives the environment that reaches it."""
        (node,) = self.list("nodes")
        address = next(each["address"] for each in node["status"]["addresses"] if each["type"] == "InternalIP")
        command = self.command(sys.executable, "-m", "moto.server", "--host", address, "--port", 9000)
        variables = dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "test")
        variables |= {"AWS_ENDPOINT_URL": f"http://{address}:9000", "AWS_EC2_METADATA_DISABLED": "true"}
        create = self.command(sys.executable, "-c", f"import s3fs; s3fs.S3FileSystem().mkdir({name!r})")
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
            try:
                wait(lambda: not self.run("bash", "-c", f": </dev/tcp/{address}/9000", check=False).returncode, "S3")
                run(*create, env=self.env | variables)
                yield variables
            finally:
                server.kill()

    def volume(self, name):
        """A folder of this machine for a claim: the folder, the objects to create, and the claim's settings."""
        folder = HOME / "run/volumes" / name
        folder.mkdir(parents=True)
        folder.chmod(0o777)
        spec = {"capacity": {"storage": "1Gi"}, "accessModes": ["ReadWriteOnce"], "hostPath": {"path": str(folder)}}
        volume = {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": name}, "spec": spec}
        return folder, [volume], {"volumeName": name, "storageClassName": ""}

    def reach(self, namespace, service, port):
        """A context with a loopback port. Connections go through kube-proxy, as those of a pod would.

        kube-proxy routes to a pod up to a few seconds after it is ready, so this waits for the first connection. No
        later one is tried twice.
        """
        address = (self.get("service", service, "-n", namespace)["spec"]["clusterIP"], port)
        wait(lambda: accepts(self._network, address), f"a route to Service {service}", 120, 0.1)
        return tunnel(self._network, address)

    def kill_api_server(self):
        """SIGKILL the API server, and return once the next one answers."""
        run(SCRIPT, "kill", "kube-apiserver")
        wait(lambda: not self.kubectl("get", "--raw", "/readyz", check=False).returncode, "the API server", 180)


class NamedCluster(Cluster):
    """A contributor's disposable cluster, such as kind's. Images are built with Docker."""

    engine = "docker"

    def __init__(self, kubeconfig):
        require("kubectl")
        require("helm")
        require("docker")
        super().__init__(Path(kubeconfig).resolve())
        if (answer := self.kubectl("get", "--raw", "/readyz", check=False)).returncode:
            unavailable(f"the cluster of PALM_TEST_KUBECONFIG does not answer: {answer.stderr.strip()}")

    def has_image(self, image):
        return any(image in found["names"] for node in self.list("nodes") for found in node["status"].get("images", []))

    def load_image(self, image):
        run(*shlex.split(os.environ.get("PALM_TEST_LOAD_IMAGE", "kind load docker-image")), image, timeout=3600)

    def forget_images_before(self, image):
        """Its images go when the contributor deletes the cluster."""

    def bucket(self, name):
        pytest.skip("only the suite's own cluster has an S3 server")

    def volume(self, name):
        return None, [], {}

    @contextlib.contextmanager
    def reach(self, namespace, service, port):
        words = ["kubectl", "port-forward", "-n", namespace, f"service/{service}", f":{port}"]
        with subprocess.Popen(words, env=self.env, stdout=subprocess.PIPE, text=True) as forwarder:
            try:
                yield int(re.search(r"127\.0\.0\.1:(\d+)", forwarder.stdout.readline())[1])
            finally:
                forwarder.terminate()

    def kill_api_server(self):
        pytest.skip("only the suite's own cluster has an API server that tests may kill")
