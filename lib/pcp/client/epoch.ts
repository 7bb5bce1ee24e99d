/** Tells from a server's epoch that it has lost its mappings (RFC 6887 section 8.5). */
export class EpochWatch {
  #previous: { readonly server: number; readonly client: number } | undefined;

  showsLoss(epoch: number, nowMs: number): boolean {
    const previous = this.#previous;
    const client = Math.floor(nowMs / 1000);
    this.#previous = { server: epoch, client };
    if (!previous) return false;
    const [serverDelta, clientDelta] = [epoch - previous.server, client - previous.client];
    const lags = (slow: number, fast: number): boolean => slow + 2 < fast - Math.trunc(fast / 16);
    return serverDelta < -1 || lags(clientDelta, serverDelta) || lags(serverDelta, clientDelta);
  }
}
