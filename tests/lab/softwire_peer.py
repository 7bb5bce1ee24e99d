# Traffic for the softwire tests, run inside a lab host: `softwire_peer.py ROLE ARGUMENT...`.
import hashlib
import os
import random
import select
import signal
import socket
import struct
import sys
import time

IP_RECVERR = 11


def serve(port):
    server = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    server.bind(("0.0.0.0", int(port)))
    print("listening", flush=True)
    return server


def reflect(port):
    """Answers each datagram with its source port in place of its first bytes."""
    server = serve(port)
    while True:
        data, sender = server.recvfrom(65535)
        server.sendto(b"%5d" % sender[1] + data[5:], sender)


def flows(address, port, count, size):
    """Opens flows and keeps them open, and prints the port that each has outside."""
    clients = []
    for _ in range(int(count)):
        client = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        clients.append(client)
        client.settimeout(10)
        client.setsockopt(socket.IPPROTO_IP, IP_RECVERR, 1)
        client.connect((address, int(port)))
        message = bytes(index % 251 for index in range(int(size)))
        client.send(message)
        try:
            reply = client.recv(65535)
            print(int(reply[:5]) if reply[5:] == message[5:] else "damaged")
        except OSError as error:
            print(type(error).__name__)


def stream(address, port):
    """Sends over TCP until SIGUSR1, then a megabyte more, and prints the hash of it all."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    digest = hashlib.sha256()
    with socket.create_connection((address, int(port))) as client:
        print("connected", file=sys.stderr, flush=True)
        for _ in range(6000):
            # Python's sigtimedwait reports a signal that never came if it is interrupted past its timeout.
            time.sleep(0.01)
            is_last = signal.SIGUSR1 in signal.sigpending()
            data = os.urandom(1 << 20 if is_last else 1 << 14)
            digest.update(data)
            client.sendall(data)
            if is_last:
                break
    print(digest.hexdigest())


def pings(address):
    """Pings every 2 ms and prints each reply's number. Unlike ping, it never has more under way than a buffer holds."""
    client = socket.socket(socket.AF_INET, socket.SOCK_DGRAM, socket.IPPROTO_ICMP)
    sent = answered = 0
    for _ in range(30000):
        if sent - answered < 64:
            sent += 1
            client.sendto(struct.pack("!BxxxxxH56x", 8, sent), (address, 0))
        time.sleep(0.002)
        while select.select([client], [], [], 0)[0]:
            answered += 1
            os.write(1, b"%d\n" % struct.unpack_from("!6xH", client.recv(100)))


def spray(subscribers, packets):
    """Sends to subscribers picked at random, 64 of whom share each address from 100.64.0.0 on."""
    client = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    picks = random.choices(range(int(subscribers)), k=int(packets))
    for target in [("100.64.%d.%d" % (n >> 14, n >> 6 & 255), (n & 63) << 10 | 1) for n in picks]:
        client.sendto(b"12345678", target)


def craft(kind, ce, br, *sources):
    """Sends a datagram from each ADDRESS:PORT to port 7000 of the IPv4 host, as a CE built by someone else would."""
    from scapy.layers.inet import IP, UDP
    from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, HBHOptUnknown

    raw = socket.socket(socket.AF_INET if kind == "nat44" else socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_RAW)
    for source in sources:
        address, port = source.split(":")
        udp = UDP(sport=int(port), dport=7000) / b"from scapy"
        inner = IP(src=address, dst="198.51.100.2") / udp
        if kind == "nat44":
            packet = inner
        elif kind == "map-t":
            packet = IPv6(src=ce, dst="2001:db8:ffff:0:c6:3364:200:0") / udp
        else:
            limit = HBHOptUnknown(otype=4, optdata=b"\x04")
            packet = IPv6(src=ce, dst=br) / IPv6ExtHdrDestOpt(nh=4, options=[limit]) / inner
        raw.sendto(bytes(packet), (packet.dst, 0))


def listen(port):
    """Prints the sender of each datagram."""
    server = serve(port)
    while True:
        data, sender = server.recvfrom(65535)
        print("%s:%d" % sender, data.decode(), flush=True)


globals()[sys.argv[1]](*sys.argv[2:])
