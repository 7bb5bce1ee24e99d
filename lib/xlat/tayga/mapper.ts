import { SiitMapper, type SiitRules } from "../siit_mapper.ts";

export interface TaygaRules extends Omit<SiitRules, "mode"> {
  readonly mode: "tayga";
}

export class TaygaMapper extends SiitMapper {
  constructor(rules: TaygaRules) {
    super({ ...rules, mode: "siit" });
  }
}
