// The TCP state machine of RFC 6146 section 3.5.2.2. Its V6 side is the inside, and its V4 side the outside.

export const [FIN, SYN, RST, ACK] = [0x01, 0x02, 0x04, 0x10];

/** Saved sessions hold these numbers. A session of another protocol stays `closed`. */
export const TcpState = {
  closed: 0,
  insideInit: 1,
  outsideInit: 2,
  established: 3,
  insideFin: 4,
  outsideFin: 5,
  bothFin: 6,
  transitory: 7,
} as const;

export const STATE_MASK = 7;
/** Added to a state: the lifetime starts again, at TCP_EST or at TCP_TRANS. */
export const [LONG_LIFE, SHORT_LIFE] = [8, 16];

export function advanceTcp(state: number, flags: number, isFromInside: boolean): number {
  const ownInit = isFromInside ? TcpState.insideInit : TcpState.outsideInit;
  const ownFin = isFromInside ? TcpState.insideFin : TcpState.outsideFin;
  switch (state) {
    case TcpState.established:
      if (flags & RST) return TcpState.transitory | SHORT_LIFE;
      return (flags & FIN ? ownFin : state) | LONG_LIFE;
    case TcpState.insideInit:
    case TcpState.outsideInit:
      if (!(flags & SYN)) return state;
      if (state !== ownInit) return TcpState.established | LONG_LIFE;
      return isFromInside ? state | SHORT_LIFE : state;
    case TcpState.insideFin:
    case TcpState.outsideFin:
      if (flags & FIN && state !== ownFin) return TcpState.bothFin | SHORT_LIFE;
      // The RFC would keep a half-closed connection that was reset for two hours more.
      return state | (flags & RST ? SHORT_LIFE : LONG_LIFE);
    case TcpState.transitory:
      return flags & RST ? state : TcpState.established | LONG_LIFE;
    default:
      // In bothFin, the RFC would let a new connection between the same ports die with the old one's timer.
      return flags & SYN ? ownInit | SHORT_LIFE : state;
  }
}
