import type { ErrorStatus } from "./attributes.ts";

export const status = (code: number, reason: string): ErrorStatus => ({ code, reason });

// RFC 8489 section 14.8.
export const TRY_ALTERNATE = status(300, "Try Alternate");
export const BAD_REQUEST = status(400, "Bad Request");
export const UNAUTHENTICATED = status(401, "Unauthenticated");
export const UNKNOWN_ATTRIBUTE = status(420, "Unknown Attribute");
export const STALE_NONCE = status(438, "Stale Nonce");
export const SERVER_ERROR = status(500, "Server Error");

// RFC 3489 section 11.2.9.
export const STALE_CREDENTIALS = status(430, "Stale Credentials");
export const INTEGRITY_CHECK_FAILURE = status(431, "Integrity Check Failure");
export const MISSING_USERNAME = status(432, "Missing Username");
export const USE_TLS = status(433, "Use TLS");
export const GLOBAL_FAILURE = status(600, "Global Failure");
