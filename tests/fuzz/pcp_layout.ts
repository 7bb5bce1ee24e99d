/** Where the options of a PCP message start, by its opcode. */
const OPTIONS_AT = [24, 60, 80, 32];

export const PCP_LAYOUT = {
  longest: 1200,
  tlv: (bytes) => bytes[0] === 2 && { from: OPTIONS_AT[bytes[1] & 3], typeSize: 1, lengthAt: 2, align: 4 },
};
