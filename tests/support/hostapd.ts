import { freePort } from "../../lib/os/dgram.ts";
import { Child } from "./child.ts";

const LOOPBACK = 0x7f000001;

/**
 * Debian's hostapd as a RADIUS server for EAP-TTLS with PAP, answering 127.0.0.1. Stop it with `await using`.
 * `users` maps names to passwords. Access-Accept names each user, except those listed in `unnamed`.
 * `wrap` turns the command into one that runs in a namespace. The result is a `Child` with `port` and `secret`.
 */
export async function startHostapd(
  files,
  { cert, key, users, unnamed = [], tls13 = true, fragmentSize = 900, wrap = (command) => command },
) {
  const [port, secret] = [await freePort({ address: LOOPBACK, port: 0 }), "hostapd's shared secret"];
  const accounts = Object.entries(users).map(([name, password]) =>
    `"${name}" TTLS-PAP "${password}" [2]\n${
      unnamed.includes(name) ? "" : `radius_accept_attr=1:s:${name}\n`
    }`
  );
  const settings = {
    driver: "none",
    interface: "radius",
    logger_syslog: 0,
    eap_server: 1,
    eap_user_file: files.file(`hostapd-${port}.users`, `"anonymous" TTLS\n${accounts.join("")}`),
    server_cert: cert,
    private_key: key,
    fragment_size: fragmentSize,
    tls_flags: tls13 ? "[ENABLE-TLSv1.3]" : "[DISABLE-TLSv1.3]",
    radius_server_clients: files.file(`hostapd-${port}.clients`, `127.0.0.1/32 ${secret}\n`),
    radius_server_auth_port: port,
  };
  const text = Object.entries(settings).map(([name, value]) => `${name}=${value}\n`).join("");
  const hostapd = new Child(wrap(["hostapd", "-d", files.file(`hostapd-${port}.conf`, text)]));
  try {
    await hostapd.prints(/AP-ENABLED/);
  } catch (error) {
    await hostapd[Symbol.asyncDispose]();
    throw error;
  }
  return Object.assign(hostapd, { port, secret });
}
