// Prints the source of each IPv4 flow that the kernel tracks.
import { formatEndpoint } from "../../lib/ip/endpoint.ts";
import { Conntrack } from "../../lib/os/conntrack.ts";

for (const { original } of new Conntrack().list(4)) console.log(formatEndpoint(original.source));
