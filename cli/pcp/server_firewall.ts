import { messageOf } from "../../lib/base/errors.ts";
import { Nftables } from "../../lib/os/nftables.ts";
import { MAPPED_MARK } from "../../lib/pcp/backend/nftables_rules.ts";
import { log } from "../../lib/service/log.ts";
import { readForwardChains } from "../../lib/xlat/doctor/nft_rules.ts";

const MARK = `0x${MAPPED_MARK.toString(16)}`;

/** No table can accept what another drops, so this names the rule that such a table needs. */
export function warnOfFirewall(): void {
  const nft = new Nftables();
  try {
    const chains = readForwardChains(nft).filter(({ policy }) => policy === "drop");
    for (const { family, table, name } of chains) {
      const chain = `${family} ${table} ${name}`;
      if (nft.run(`list chain ${chain}`).includes(MARK)) continue;
      // iptables stops working on a table of its own that holds a rule of nft's.
      const command = table === "filter" && name === "FORWARD" && family !== "inet"
        ? `${family}tables -I FORWARD -m connmark --mark ${MARK}/${MARK} -j ACCEPT`
        : `nft insert rule ${chain} 'ct mark & ${MARK} != 0 accept'`;
      log.warn`the chain ${chain} drops what it does not accept; to let mapped traffic through: ${command}`;
    }
  } catch (error) {
    log.warn`cannot check the host's firewall: ${messageOf(error)}`;
  } finally {
    nft.close();
  }
}
