import type { Packet } from './packet.js';
import type { Protocol } from './protocols.js';
import type { TcpStream } from './tcp-stream.js';

/** This is a TCP connection, or the UDP between two ports, of one client. */
export class Flow {
  /** This is the server's name if the client has given one, and else its address. */
  dst: string;
  isNamed = false;
  protocol: Protocol | undefined;
  /** A turn is what one side sends before the other answers. This many have begun. */
  turns = 0;
  isUpTurn = false;
  /** The client's present turn began here. This is -1 once its start needs no more reading. */
  headStart = -1;
  hasCutHead = false;
  /** A CONNECT has made the flow a tunnel. */
  isTunnel = false;
  /** These bytes have not been passed on yet. The first of them moved at `heldMs`. */
  heldDown = 0;
  heldUp = 0;
  heldMs = 0;
  /** These bytes are of a head that is not whole, and wait for the name in it. */
  unnamedUp = 0;
  lastMs = 0;
  hasSyn = false;
  isClosed = false;
  /** UDP has no streams. */
  up: TcpStream<Flow> | undefined;
  down: TcpStream<Flow> | undefined;
  /** These describe the last datagram, so that its copy on another interface is known. */
  lastPlace = 0;
  lastMark = -1;

  constructor(
    public uid: string,
    readonly clientAddress: string,
    serverAddress: string,
  ) {
    this.dst = serverAddress;
  }
}

/** An observer sees more of each flow than its bytes. It must keep no payload. */
export interface FlowObserver {
  /** The packet has `bytes` of payload that had not been seen before. */
  payload(flow: Flow, packet: Packet, isUp: boolean, bytes: number, beginsTurn: boolean): void;
  /** The client has sent this head of a plain HTTP request. */
  request?(flow: Flow, head: string): void;
  /** The receiver acknowledged these bytes, but the capture lacks them. */
  missed?(flow: Flow, bytes: number, atMs: number): void;
  /** The client reset the connection before the server had ended its side. */
  aborted?(flow: Flow): void;
  /** The flow has left the table. */
  ended?(flow: Flow): void;
}
