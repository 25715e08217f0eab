/** The peer broke the protocol, or may not link. The message goes to both sides' operators. */
export class LinkFault extends Error {}

export const WRONG_SECRET = 'wrong secret: secret_file must hold the same text on both sides';
