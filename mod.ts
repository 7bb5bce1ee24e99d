/**
 * natkit as a library. Importing it opens no native library and needs no permission.
 *
 * @module
 */

export { type ErrorCode, NatkitError } from "./lib/base/errors.ts";
export {
  createSiitTranslator,
  type PacketTranslator,
  type SiitOptions,
  type Translation,
} from "./lib/xlat/api.ts";
