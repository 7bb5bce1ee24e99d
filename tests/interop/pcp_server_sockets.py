"""UDP sockets for a test to steer. A line in is `LOCAL PORT [REMOTE PORT HEX]`; a line out is the same."""
import os
import select
import socket

sockets = {}
pending = b""


def obey(address, port, remote=None, remote_port=None, payload=None):
    if (address, port) not in sockets:
        sockets[address, port] = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM)
        sockets[address, port].bind((address, int(port)))
        print("bound", address, port, flush=True)
    if remote:
        sockets[address, port].sendto(bytes.fromhex(payload), (remote, int(remote_port)))


while True:
    for ready in select.select([0, *sockets.values()], [], [])[0]:
        if ready == 0:
            *lines, pending = (pending + (os.read(0, 65536) or exit())).split(b"\n")
            for line in lines:
                obey(*line.decode().split())
        else:
            payload, sender = ready.recvfrom(2048)
            print(*ready.getsockname()[:2], *sender[:2], payload.hex(), flush=True)
