import { SiitMapper, type SiitRules } from "../siit_mapper.ts";

export interface Nat64Rules extends Omit<SiitRules, "mode"> {
  readonly mode: "nat64";
}

export class Nat64Mapper extends SiitMapper {
  constructor(rules: Nat64Rules, _shared: unknown, _counts: unknown) {
    super({ ...rules, mode: "siit" });
  }
}
