/** Why an operation failed. `invalid-input` is the caller's mistake; the others are the system's answer. */
export type ErrorCode = "invalid-input" | "permission" | "unsupported" | "in-use" | "not-found" | "failed";

/** An operational failure: `message` names the cause and `remedy` says what to do about it. */
export class NatkitError extends Error {
  /** The same for every kind of failure. */
  override readonly name = "NatkitError";
  /** The kind of failure. */
  readonly code: ErrorCode;
  /** One sentence on how to put it right. */
  readonly remedy: string;

  /** `options` may give the error that led to this one. */
  constructor(code: ErrorCode, message: string, remedy: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
    this.remedy = remedy;
  }
}

export function invalidInput(message: string, remedy: string): NatkitError {
  return new NatkitError("invalid-input", message, remedy);
}

/** Runs `action`, and puts `origin` (a flag, or a file and line) before the message of any failure. */
export function locate<T>(origin: string, action: () => T): T {
  try {
    return action();
  } catch (error) {
    if (!(error instanceof NatkitError)) throw error;
    throw new NatkitError(error.code, `${origin}: ${error.message}`, error.remedy, { cause: error });
  }
}

/** The POSIX name, such as `ENOENT`, that an error from the system carries. */
export function systemCode(error: unknown): string | undefined {
  return error instanceof Error && "code" in error && typeof error.code === "string" ? error.code : undefined;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** For a number that a program passed. */
export function checkRange(name: string, value: number, lowest: number, highest: number): void {
  if (Number.isInteger(value) && value >= lowest && value <= highest) return;
  throw invalidInput(`${name} is ${value}`, `Use a whole number from ${lowest} to ${highest}.`);
}
