/** PCP and NAT-PMP share their ports; the first byte, the version, tells them apart (RFC 6887 appendix A). */
export const SERVER_PORT = 5351;
/** Where clients hear announcements, sent to one of the groups below (RFC 6887 section 14.1.3). */
export const CLIENT_PORT = 5350;
export const ALL_HOSTS_IPV4 = 0xe0000001;
export const ALL_NODES_IPV6 = 0xff02n << 112n | 1n;

export const PCP_VERSION = 2;
export const NAT_PMP_VERSION = 0;
/** Set in the second byte of every response, in both protocols. */
export const RESPONSE_BIT = 0x80;

export const HEADER_BYTES = 24;
export const MAX_MESSAGE_BYTES = 1100;
export const NONCE_BYTES = 12;
export const MAX_LIFETIME = 0xffffffff;
/** As a mapping's protocol. Port 0 likewise stands for all ports (RFC 6887 section 11.1). */
export const ALL_PROTOCOLS = 0;
