// The records of the port-translation table, and the links between them. The caller holds the lock.
import { fillRandomly, lock, sharedWords, unlock } from "../../base/shared_memory.ts";
import {
  allocateIndex,
  allocateRecords,
  HashIndex,
  type IndexMemory,
  NO_RECORD,
  Records,
  type RecordsMemory,
} from "../../base/shared_records.ts";
import { wordMask } from "../../ip/prefix.ts";
import { allocateFlowControl } from "../kernel/flows/layout.ts";
import { FlowOffloader } from "../kernel/flows/offloader.ts";
import { allocateBindingLog, BindingLog, CREATED, REMOVED, SHARED } from "./binding_log.ts";
import { allocateHeldSyns } from "./held_syns.ts";
import {
  Binding,
  copyWords,
  Filter,
  Host,
  INSIDE,
  INSIDE_PORT,
  KEY_WORDS,
  Origin,
  OUTSIDE,
  Peer,
  Pin,
  REMOTE,
  REMOTE_PORT,
  Session,
  Sibling,
} from "./layout.ts";
import { MOST_MAPPED, MOST_PINNED, type NaptPolicy } from "./policy.ts";

/** The words of `control`, after the lock. */
export const [SWEEP_CURSOR, LAST_SWEEP, LAST_SHORTAGE, LAST_SHARING_SHORTAGE] = [1, 2, 3, 4];
/** A tick that no clock starts at. */
const NEVER = -(2 ** 31);

/** A whole table. Posting it to a worker copies nothing. */
export interface NaptMemory {
  readonly control: Int32Array;
  readonly records: Readonly<Record<"sessions" | "bindings" | "peers" | "hosts" | "filters", RecordsMemory>>;
  readonly siblings: ArrayBufferLike;
  readonly indexes: readonly IndexMemory[];
  readonly bindingLog: ArrayBufferLike;
  readonly heldSyns: Int32Array;
  readonly kernelFlows: Int32Array;
}

export function allocateNapt(maxSessions: number): NaptMemory {
  return {
    control: sharedWords(5).fill(NEVER, LAST_SHORTAGE),
    records: {
      sessions: allocateRecords(maxSessions, Session.width),
      bindings: allocateRecords(maxSessions + MOST_PINNED + MOST_MAPPED, Binding.width),
      peers: allocateRecords(maxSessions, Peer.width),
      hosts: allocateRecords(maxSessions + MOST_PINNED + MOST_MAPPED, Host.width),
      filters: allocateRecords(2 * MOST_MAPPED, Filter.width),
    },
    siblings: sharedWords((maxSessions + 1) * Sibling.width).buffer,
    indexes: Array.from({ length: 6 }, () => allocateIndex(Math.max(maxSessions, 1024), fillRandomly)),
    bindingLog: allocateBindingLog(),
    heldSyns: allocateHeldSyns(),
    kernelFlows: allocateFlowControl(),
  };
}

const siblingOf = (session: number): number => (session / Session.width | 0) * Sibling.width;

export class NaptStore {
  readonly control: Int32Array;
  readonly sessions: Records;
  readonly bindings: Records;
  readonly hosts: Records;
  readonly filters: Records;
  readonly log: BindingLog;
  readonly offloader: FlowOffloader;
  readonly sessionsByInside: HashIndex;
  readonly sessionsByOutside: HashIndex;
  readonly bindingsByInside: HashIndex;
  readonly bindingsByOutside: HashIndex;
  readonly peersByOutside: HashIndex;
  /** The host that `findHost` last looked for, laid out as a key. */
  readonly hostKey: Int32Array = new Int32Array(INSIDE_PORT);
  readonly #peers: Records;
  readonly #siblings: Int32Array;
  readonly #hostsByInside: HashIndex;
  readonly #hostMask: Int32Array;

  constructor(
    { control, records, siblings, indexes, bindingLog, kernelFlows }: NaptMemory,
    policy: NaptPolicy,
  ) {
    const unused = [...indexes];
    const index = (of: Records, start: number, end: number, link: number): HashIndex =>
      new HashIndex(of, unused.shift() as IndexMemory, { start, end, link });
    this.control = control;
    this.sessions = new Records(records.sessions);
    this.bindings = new Records(records.bindings);
    this.hosts = new Records(records.hosts);
    this.#peers = new Records(records.peers);
    this.filters = new Records(records.filters);
    this.#siblings = new Int32Array(siblings);
    this.log = new BindingLog(bindingLog, policy.logBindings);
    this.offloader = new FlowOffloader(kernelFlows, this.sessions, policy);
    this.sessionsByInside = index(this.sessions, REMOTE, KEY_WORDS, Session.outLink);
    this.sessionsByOutside = index(this.sessions, OUTSIDE, INSIDE, Session.inLink);
    this.bindingsByInside = index(this.bindings, INSIDE, KEY_WORDS, Binding.outLink);
    this.bindingsByOutside = index(this.bindings, OUTSIDE, REMOTE, Binding.inLink);
    this.peersByOutside = index(this.#peers, OUTSIDE, REMOTE_PORT, Peer.link);
    this.#hostsByInside = index(this.hosts, INSIDE, INSIDE_PORT, Host.link);
    this.#hostMask = Int32Array.from([0, 32, 64, 96], (bit) => wordMask(policy.hostPrefixLength - bit));
  }

  /** For code off the packet path, where a closure costs nothing that matters. */
  locked<T>(action: () => T): T {
    lock(this.control);
    try {
      return action();
    } finally {
      unlock(this.control);
    }
  }

  findHost(key: Int32Array, at = 0): number {
    for (let word = 0; word < 4; word++) {
      this.hostKey[INSIDE + word] = key[at + INSIDE + word] & this.#hostMask[word];
    }
    return this.#hostsByInside.find(this.hostKey);
  }

  /** It must get a session or a pin before the lock is let go. */
  addBinding(key: Int32Array, now: number): number {
    const binding = this.bindings.take();
    copyWords(key, 0, this.bindings.words, binding, KEY_WORDS);
    this.bindingsByInside.insert(binding);
    this.bindingsByOutside.insert(binding);
    this.log.add(CREATED, key, 0, now);
    return binding;
  }

  /** With NO_RECORD for `binding`, the session shares its port. `origin` has flags of `Origin`. */
  addSession(key: Int32Array, binding: number, now: number, origin: number): number {
    const { words } = this.sessions;
    const session = this.sessions.take();
    copyWords(key, 0, words, session, KEY_WORDS);
    this.sessionsByInside.insert(session);
    this.sessionsByOutside.insert(session);
    const host = words[session + Session.host] = this.#hostOf(key, 0);
    this.hosts.words[host + Host.sessions]++;
    words[session + Session.binding] = binding;
    if (binding === NO_RECORD) {
      this.log.add(CREATED | SHARED, key, 0, now);
      return session;
    }
    this.bindings.words[binding + Binding.sessions]++;
    this.#joinSiblings(session, binding, origin);
    let peer = this.peersByOutside.find(key);
    if (peer === NO_RECORD) {
      peer = this.#peers.take();
      copyWords(key, 0, this.#peers.words, peer, REMOTE_PORT);
      this.peersByOutside.insert(peer);
    }
    this.#peers.words[peer + Peer.sessions]++;
    return session;
  }

  /** With it go the binding and the host that nothing else keeps. */
  removeSession(session: number, now: number): void {
    const { words } = this.sessions;
    const binding = words[session + Session.binding];
    this.offloader.withdraw(session);
    if (binding === NO_RECORD) {
      this.log.add(REMOVED | SHARED, words, session, now);
    } else {
      const peer = this.peersByOutside.find(words, session);
      if (--this.#peers.words[peer + Peer.sessions] === 0) {
        this.peersByOutside.remove(peer);
        this.#peers.free(peer);
      }
      this.#leaveSiblings(session, binding);
      this.bindings.words[binding + Binding.sessions]--;
      this.#dropBindingIfUnused(binding, now);
    }
    this.hosts.words[words[session + Session.host] + Host.sessions]--;
    this.#dropHostIfUnused(words[session + Session.host]);
    this.sessionsByInside.remove(session);
    this.sessionsByOutside.remove(session);
    this.sessions.free(session);
  }

  /** `pin` is one of `Pin`. The filters go. A binding that loses its pin lasts as long as its sessions. */
  setPin(binding: number, pin: number, now: number): void {
    const { words } = this.bindings;
    const host = this.#hostOf(words, binding);
    this.hosts.words[host + Host.pins] += Number(pin !== Pin.none) - Number(this.isPinned(binding));
    words[binding + Binding.pin] = pin;
    for (
      let filter;
      (filter = words[binding + Binding.firstFilter]) !== NO_RECORD;
      this.filters.free(filter)
    ) {
      words[binding + Binding.firstFilter] = this.filters.words[filter + Filter.next];
    }
    this.#dropBindingIfUnused(binding, now);
    this.#dropHostIfUnused(host);
  }

  isPinned(binding: number): boolean {
    return binding !== NO_RECORD && this.bindings.words[binding + Binding.pin] !== Pin.none;
  }

  addFilter(binding: number, address: number, mask: number, port: number): void {
    const filter = this.filters.take();
    // In the order of `Filter`.
    this.filters.words.set([address, mask, port, this.bindings.words[binding + Binding.firstFilter]], filter);
    this.bindings.words[binding + Binding.firstFilter] = filter;
  }

  /** Whether the binding's pin lets in the remote end of the key at `at`. */
  pinAdmits(binding: number, key: Int32Array, at = 0): boolean {
    const { words } = this.filters;
    let filter = this.bindings.words[binding + Binding.firstFilter];
    if (filter === NO_RECORD) return this.isPinned(binding);
    for (; filter !== NO_RECORD; filter = words[filter + Filter.next]) {
      const port = words[filter + Filter.port];
      if (port !== 0 && port !== key[at + REMOTE_PORT]) continue;
      if ((key[at + REMOTE] & words[filter + Filter.mask]) === words[filter + Filter.address]) return true;
    }
    return false;
  }

  /** The sessions that the binding has gained since `setSessionsAside`, and who opened each. */
  sessionsOf(binding: number): { session: number; isFromInside: boolean }[] {
    const found = [];
    for (let session = this.bindings.words[binding + Binding.firstSession]; session !== NO_RECORD;) {
      found.push({ session, isFromInside: (this.originOf(session) & Origin.inside) !== 0 });
      session = this.#siblings[siblingOf(session) + Sibling.next];
    }
    return found;
  }

  /** For a session that has a binding. */
  originOf(session: number): number {
    return this.#siblings[siblingOf(session) + Sibling.origin];
  }

  setSessionsAside(binding: number): void {
    for (const { session } of this.sessionsOf(binding)) {
      this.#siblings[siblingOf(session) + Sibling.origin] |= Origin.aside;
    }
    this.bindings.words[binding + Binding.firstSession] = NO_RECORD;
  }

  #joinSiblings(session: number, binding: number, origin: number): void {
    const siblings = this.#siblings;
    const { words } = this.bindings;
    const at = siblingOf(session);
    siblings[at + Sibling.next] = siblings[at + Sibling.previous] = NO_RECORD;
    siblings[at + Sibling.origin] = origin;
    if (origin & Origin.aside) return;
    const next = siblings[at + Sibling.next] = words[binding + Binding.firstSession];
    siblings[siblingOf(next) + Sibling.previous] = words[binding + Binding.firstSession] = session;
  }

  /** What is written to the place of NO_RECORD is never read. */
  #leaveSiblings(session: number, binding: number): void {
    const siblings = this.#siblings;
    const { words } = this.bindings;
    const next = siblings[siblingOf(session) + Sibling.next];
    const previous = siblings[siblingOf(next) + Sibling.previous] =
      siblings[siblingOf(session) + Sibling.previous];
    siblings[siblingOf(previous) + Sibling.next] = next;
    if (words[binding + Binding.firstSession] === session) words[binding + Binding.firstSession] = next;
  }

  #hostOf(key: Int32Array, at: number): number {
    let host = this.findHost(key, at);
    if (host !== NO_RECORD) return host;
    host = this.hosts.take();
    copyWords(this.hostKey, INSIDE, this.hosts.words, host + INSIDE, 4);
    this.hosts.words[host + OUTSIDE] = key[at + OUTSIDE];
    this.#hostsByInside.insert(host);
    return host;
  }

  #dropBindingIfUnused(binding: number, now: number): void {
    const { words } = this.bindings;
    if (words[binding + Binding.sessions] > 0 || this.isPinned(binding)) return;
    this.log.add(REMOVED, words, binding, now);
    this.bindingsByInside.remove(binding);
    this.bindingsByOutside.remove(binding);
    this.bindings.free(binding);
  }

  #dropHostIfUnused(host: number): void {
    const { words } = this.hosts;
    if (words[host + Host.sessions] > 0 || words[host + Host.pins] > 0) return;
    this.#hostsByInside.remove(host);
    this.hosts.free(host);
  }
}
