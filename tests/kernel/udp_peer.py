# UDP exchanges on one flow, run inside a lab host: `udp_peer.py ROLE ADDRESS PORT [COUNT]`.
import json
import socket
import statistics
import sys
import time

UDP_SEGMENT = 103
BURST = bytes(index % 251 for index in range(3200))
IN_THOUSANDS = [(socket.SOL_UDP, UDP_SEGMENT, (1000).to_bytes(2, sys.byteorder))]


def mirror():
    """Returns each datagram, and answers "burst" with an offloaded send."""
    peer.bind(address)
    print("listening", flush=True)
    while True:
        data, sender = peer.recvfrom(65535)
        if data == b"burst":
            peer.sendmsg([BURST], IN_THOUSANDS, 0, sender)
        else:
            peer.sendto(data, sender)


def round_trip():
    start = time.perf_counter_ns()
    peer.send(bytes(64))
    peer.recv(65535)
    return time.perf_counter_ns() - start


def receive_burst():
    datagrams = []
    while sum(map(len, datagrams)) < len(BURST):
        datagrams.append(peer.recv(65535))
    return [len(datagram) for datagram in datagrams] if b"".join(datagrams) == BURST else "damaged"


def bursts(count):
    """After some round trips, prints the sizes in which an offloaded send arrives, there and back."""
    peer.connect(address)
    peer.settimeout(10)
    for _ in range(int(count)):
        round_trip()
    peer.sendmsg([BURST], IN_THOUSANDS)
    there = receive_burst()
    peer.send(b"burst")
    print(json.dumps([there, receive_burst()]))


def latency(count):
    """Prints the median round trip in microseconds."""
    peer.connect(address)
    peer.settimeout(10)
    print(statistics.median(round_trip() for _ in range(int(count))) / 1000)


role, host, port, *rest = sys.argv[1:]
address = (host, int(port))
peer = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
globals()[role](*rest)
