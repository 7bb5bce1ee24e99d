// Translates one IPv4 ping into IPv6. Run it with: bun examples/translate_packet.ts
import { createSiitTranslator } from "natkit";

const translator = createSiitTranslator({
  prefix: "2001:db8:64::/96",
  eam: ["192.0.2.10=2001:db8:6::10"],
});

// An echo request from 198.51.100.2 to 192.0.2.10.
const ping = Uint8Array.fromHex("4500001c0000000040018ea1c6336402c000020a0800f7fd00010001");

const { action, counter, packets } = translator.translate(ping);
console.log(`${action}, counted as ${counter}`);
for (const packet of packets) console.log(packet.toHex());
