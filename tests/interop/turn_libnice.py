"""A call by libnice in OC2007R2 mode: ADDRESS TRANSPORT SERVER PORT NAME PASSWORD PEER_SDP.

It uses only its relay, sends ten messages one by one, and prints its offer and what came back.
"""
import json
import sys
import time
from ctypes import CDLL, CFUNCTYPE, c_char_p, c_uint, c_void_p, create_string_buffer, string_at

OC2007R2, READY = 5, 4
RELAY_TYPES = {b"udp": 0, b"tcp": 1, b"pseudo-tls": 2}
address, transport, server, port, name, password, peer_sdp = (word.encode() for word in sys.argv[1:])

nice = CDLL("libnice.so.10")
nice.nice_agent_new.restype = nice.g_main_context_default.restype = c_void_p
nice.nice_agent_generate_local_sdp.restype = c_char_p
context = c_void_p(nice.g_main_context_default())
agent = c_void_p(nice.nice_agent_new(context, OC2007R2))


def until(condition):
    deadline = time.monotonic() + 25
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"gave up at line {sys._getframe(1).f_lineno}")
        if not nice.g_main_context_iteration(context, False):
            time.sleep(0.005)


is_udp = transport == b"udp"
nice.g_object_set(agent, b"upnp", False, b"force-relay", True, b"controlling-mode", True, None)
nice.g_object_set(agent, b"ice-tcp" if is_udp else b"ice-udp", False, None)
# For a busy machine.
nice.g_object_set(agent, b"stun-max-retransmissions", 7, b"stun-reliable-timeout", 20000, None)
local = create_string_buffer(64)
nice.nice_address_set_from_string(local, address)
nice.nice_agent_add_local_address(agent, local)
stream = nice.nice_agent_add_stream(agent, 1)
nice.nice_agent_set_stream_name(agent, stream, b"audio")
nice.nice_agent_set_relay_info(agent, stream, 1, server, int(port), name, password, RELAY_TYPES[transport])

heard, gathered = [], []
on_data = CFUNCTYPE(None, c_void_p, c_uint, c_uint, c_uint, c_void_p, c_void_p)(
    lambda _agent, _stream, _component, length, data, _: heard.append(string_at(data, length).decode()))
on_gathered = CFUNCTYPE(None, c_void_p, c_uint, c_void_p)(lambda *_: gathered.append(True))
nice.nice_agent_attach_recv(agent, stream, 1, context, on_data, None)
nice.g_signal_connect_data(agent, b"candidate-gathering-done", on_gathered, None, None, 0)
nice.nice_agent_gather_candidates(agent, stream)
until(lambda: gathered)

offer = nice.nice_agent_generate_local_sdp(agent).decode()
nice.nice_agent_parse_remote_sdp(agent, peer_sdp)
until(lambda: nice.nice_agent_get_component_state(agent, stream, 1) == READY)
for count in range(10):
    message = b"message " + b"!" * count
    nice.nice_agent_send(agent, stream, 1, len(message), message)
    until(lambda: len(heard) > count)
print(json.dumps({"offer": offer, "heard": heard}), flush=True)
# The test looks at the allocation, and then ends this.
time.sleep(120)
