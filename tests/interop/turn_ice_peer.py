"""A peer for libnice in OC2007R2 mode: ADDRESS PORT PASSWORD. It answers ICE checks, and echoes all else in capitals."""
import hmac
import socket
import socketserver
import struct
import sys
import threading
import zlib

address, port, password = sys.argv[1], int(sys.argv[2]), sys.argv[3].encode()
COOKIE = 0x2112A442


def attribute(kind, value):
    return struct.pack("!HH", kind, len(value)) + value


def answer(packet, source):
    if packet[4:8] != struct.pack("!I", COOKIE):
        return packet.upper()
    if packet[:2] != b"\0\1":
        return None
    mapped = struct.pack("!HHI", 1, source[1] ^ COOKIE >> 16, int.from_bytes(socket.inet_aton(source[0]), "big") ^ COOKIE)
    body = attribute(0x0020, mapped) + attribute(0x8070, struct.pack("!I", 2))
    # MS-ICE2 signs the final length, and pads what it signs.
    message = struct.pack("!HH", 0x0101, len(body) + 32) + packet[4:20] + body
    message += attribute(0x0008, hmac.digest(password, message + bytes(-len(message) % 64), "sha1"))
    return message + attribute(0x8028, struct.pack("!I", zlib.crc32(message) ^ 0x5354554E))


class Datagram(socketserver.BaseRequestHandler):
    def handle(self):
        if reply := answer(self.request[0], self.client_address):
            self.request[1].sendto(reply, self.client_address)


class Stream(socketserver.StreamRequestHandler):
    def handle(self):
        while length := int.from_bytes(self.rfile.read(2), "big"):
            if reply := answer(self.rfile.read(length), self.client_address):
                self.wfile.write(struct.pack("!H", len(reply)) + reply)


udp, tcp = socketserver.UDPServer((address, port), Datagram), socketserver.ThreadingTCPServer((address, port), Stream)
threading.Thread(target=udp.serve_forever).start()
print("listening", flush=True)
tcp.serve_forever()
