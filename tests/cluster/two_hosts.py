"""Two hosts, each a network namespace with its own name, joined by a bridge in a sandbox."""

import json
from contextlib import contextmanager

from cluster.sandbox import HOST, sandbox
from support import launcher

HOSTS = {"alpha": "10.77.0.2", "beta": "10.77.0.3"}
_BRIDGE_ADDRESS = "10.77.0.1"

_BRIDGE = f"""
    mount -t tmpfs tmpfs /run
    ip link add bridge0 type bridge
    ip address add {_BRIDGE_ADDRESS}/24 dev bridge0
    ip link set bridge0 up
"""

_HOST = """
    ip netns add {name}
    ip link add to-{name} type veth peer name eth0 netns {name}
    ip link set to-{name} master bridge0 up
    ip -n {name} address add {address}/24 dev eth0
    ip -n {name} link set eth0 up
    ip -n {name} link set lo up
"""

#: Stands where ssh would. Each host has its own /dev/shm, so the two can share no memory.
_REMOTE_SHELL = """\
#!/bin/bash
while [[ $1 == -* ]]; do shift; done
host=$1
shift
exec ip netns exec "$host" unshare --uts --ipc \\
    bash -c "hostname $host; mount -t tmpfs tmpfs /dev/shm; $*"
"""


class TwoHosts:
    def __init__(self, box):
        self.box = box
        self.remote_shell = box.folder / "remote-shell"
        self.remote_shell.write_text(_REMOTE_SHELL)
        self.remote_shell.chmod(0o755)

    def launch(self, *words, ranks=2, **options):
        """Run a program on `ranks` ranks, half of them on each host."""
        mpiexec = launcher(ranks)
        slots = ",".join(f"{name}:{ranks // 2}" for name in HOSTS)
        if "HYDRA" in self.box.run(mpiexec[0], "--version").stdout:
            route = ["-launcher", "rsh", "-launcher-exec", self.remote_shell]
            route += ["-iface", "bridge0", "-hosts", slots]
        else:
            route = ["--prtemca", "plm_ssh_agent", self.remote_shell, "--host", slots]
            route += ["--prtemca", "plm_ssh_no_tree_spawn", "1", "--bind-to", "none"]
        tcp = {"UCX_TLS": "tcp,self", "OMPI_MCA_btl": "tcp,self", "OMPI_MCA_pml": "ob1"}
        return self.box.run(*mpiexec, *route, *words, env=tcp, **options)

    def bytes_sent(self):
        """How many bytes each host has put on its link."""
        links = json.loads(self.box.run("ip", "-json", "-statistics", "link").stdout)
        received = {link["ifname"]: link["stats64"]["rx"]["bytes"] for link in links}
        return {name: received[f"to-{name}"] for name in HOSTS}


@contextmanager
def two_hosts(folder):
    links = "".join(_HOST.format(name=name, address=address) for name, address in HOSTS.items())
    with sandbox(folder, _BRIDGE + links, {HOST: _BRIDGE_ADDRESS, **HOSTS}) as box:
        yield TwoHosts(box)
