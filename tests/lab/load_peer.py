# Lasting traffic, churn and floods, run inside a lab host: `load_peer.py ROLE ARGUMENT...`.
import os
import select
import socket
import struct
import sys
import time

ECHO = 7
TCP_THIN_LINEAR_TIMEOUTS, TCP_RTO_MAX_MS = 16, 44


def family(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def quietly(action, *arguments):
    """While a fault lasts, any call may fail."""
    try:
        return action(*arguments)
    except OSError:
        return None


def eager(stream):
    """Keeps a connection from backing off for long after a fault."""
    quietly(stream.setsockopt, socket.IPPROTO_TCP, TCP_THIN_LINEAR_TIMEOUTS, 1)
    quietly(stream.setsockopt, socket.IPPROTO_TCP, TCP_RTO_MAX_MS, 2000)
    stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 120000)
    return stream


def paced(rate, seconds):
    """Counts at this rate, in twenty bursts a second."""
    start, sent = time.monotonic(), 0
    while (elapsed := time.monotonic() - start) < float(seconds):
        due = min(int(elapsed * float(rate)), sent + int(rate) // 10 + 1)
        yield from range(sent, due)
        sent = due
        time.sleep(0.05)


def echo():
    listener = socket.create_server(("", ECHO))
    datagrams = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    datagrams.bind(("", ECHO))
    sockets = [listener, datagrams]
    print("listening", flush=True)
    while True:
        for ready in select.select(sockets, [], [])[0]:
            if ready is listener:
                sockets.append(eager(listener.accept()[0]))
            elif ready is datagrams:
                quietly(datagrams.sendto, *datagrams.recvfrom(2000))
            elif not (data := quietly(ready.recv, 2000)) or quietly(ready.send, data) is None:
                sockets.remove(ready)
                ready.close()


def steady(address, interval):
    """One UDP flow and one TCP connection. Prints u or t for each echo, and x if the connection breaks."""
    datagrams = socket.socket(family(address), socket.SOCK_DGRAM)
    stream = None
    while not stream:
        time.sleep(float(interval))
        stream = quietly(socket.create_connection, (address, ECHO), 0.5)
    eager(stream).send(b"t")
    sockets = [datagrams, stream]
    for _ in range(50000):
        quietly(datagrams.sendto, b"u", (address, ECHO))
        time.sleep(float(interval))
        for ready in select.select(sockets, [], [], 0)[0]:
            data = quietly(ready.recv, 1)
            # Those that piled up during a pause would pass for new ones later.
            while ready is datagrams and quietly(ready.recv, 1, socket.MSG_DONTWAIT):
                pass
            if ready is stream and not (data and quietly(stream.send, data)):
                sockets.remove(stream)
                data = b"x"
            os.write(1, data or b"")


def ask(address, port, own_port):
    """Prints the answer to one datagram."""
    datagrams = socket.socket(family(address), socket.SOCK_DGRAM)
    datagrams.settimeout(20)
    datagrams.bind(("", int(own_port)))
    datagrams.sendto(b"hello", (address, int(port)))
    print(datagrams.recv(100).decode())


def churn(address, rate, seconds):
    """Short UDP flows, and a TCP connection for every five."""
    for count in paced(rate, seconds):
        with socket.socket(family(address), socket.SOCK_DGRAM) as datagrams:
            quietly(datagrams.sendto, b"churn", (address, ECHO))
        if count % 5 == 0 and (stream := quietly(socket.create_connection, (address, ECHO), 1)):
            stream.close()


def flood(address, rate, seconds):
    """In turn a datagram to a new port, a SYN to one, and the first fragment of a datagram that never ends."""
    raw = socket.socket(family(address), socket.SOCK_RAW, socket.IPPROTO_RAW)
    datagrams = socket.socket(family(address), socket.SOCK_DGRAM)
    datagrams.connect((address, ECHO))
    ends = b"".join(socket.inet_pton(family(address), end) for end in (datagrams.getsockname()[0], address))
    flows = socket.socket(family(address), socket.SOCK_DGRAM)
    for count in paced(rate, seconds):
        port = 1024 + count % 64000
        piece = struct.pack("!HHHH", 9, port, 2000, 1) + bytes(64)
        if len(ends) == 32:
            header = struct.pack("!IHBB", 6 << 28, len(piece) + 8, 44, 64) + ends + struct.pack("!HHI", 17 << 8, 1, port)
        else:
            header = struct.pack("!HHHHBBH", 0x4500, 0, port, 0x2000, 64, 17, 0) + ends
        quietly(raw.sendto, header + piece, (address, 0))
        quietly(flows.sendto, b"flood", (address, port))
        if count % 10 == 0:
            with socket.socket(family(address)) as stream:
                stream.setblocking(False)
                stream.connect_ex((address, port))


def advertise(device, source, message, rate, seconds, varies=""):
    """Repeats a router advertisement. If it varies, each has another value in its last four bytes."""
    sender = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
    sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
    index = socket.if_nametoindex(device)
    sender.bind((source, 0, 0, index))
    message = bytes.fromhex(message)
    for count in paced(rate, seconds):
        quietly(sender.sendto, message[:-4] + struct.pack("!I", count) if varies else message, ("ff02::1", 0, 0, index))


globals()[sys.argv[1]](*sys.argv[2:])
