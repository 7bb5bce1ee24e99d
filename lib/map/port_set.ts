// RFC 7597 section 5.1: a port is `offset` bits that are not all zero, then the PSID, then any bits.

/** The first and the last port of a run. */
export type PortRange = [first: number, last: number];

export interface PortLayout {
  readonly offset: number;
  /** 0 when the address is not shared, and then the offset has no effect. */
  readonly psidLength: number;
}

export interface PortSet extends PortLayout {
  readonly psid: number;
}

export const PORT_BITS = 16;
export const PORTS = 1 << PORT_BITS;
/** Ports 0 to 1023 (RFC 6335 section 6). */
export const SYSTEM_PORTS = 1024;
/** The highest offset that RFC 7598 section 4.5 allows. */
export const HIGHEST_OFFSET = 15;
/** What `psidOfPort` returns for a port in nobody's set. */
export const NO_PSID = -1;

/** How many ports, from 0 up, are in nobody's set. */
export function excludedPorts({ offset, psidLength }: PortLayout): number {
  return offset === 0 || psidLength === 0 ? 0 : PORTS >>> offset;
}

export function psidOfPort(layout: PortLayout, port: number): number {
  if (port < excludedPorts(layout)) return NO_PSID;
  return (port >>> (PORT_BITS - layout.offset - layout.psidLength)) & ((1 << layout.psidLength) - 1);
}

export function portCount(layout: PortLayout): number {
  return (PORTS - excludedPorts(layout)) >>> layout.psidLength;
}

export function portRanges(layout: PortLayout, psid: number): PortRange[] {
  if (layout.psidLength === 0) return [[0, PORTS - 1]];
  const interval = PORTS >>> layout.offset;
  const size = interval >>> layout.psidLength;
  const ranges: PortRange[] = [];
  for (let first = excludedPorts(layout) + psid * size; first < PORTS; first += interval) {
    ranges.push([first, first + size - 1]);
  }
  return ranges;
}

/** The ranges without port 0, which no connection can use. */
export function usableRanges(ranges: readonly PortRange[]): PortRange[] {
  return ranges.filter(([, last]) => last > 0).map(([first, last]) => [Math.max(1, first), last]);
}
