import { getLogger, type Logger } from "@logtape/logtape";

/** Use it as a template tag, ``log.info`...` ``. Nothing is written until a program configures LogTape. */
export const log: Logger = getLogger("natkit");
