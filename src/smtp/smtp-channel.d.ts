// smtp-channel has no types. These are the members of version 0.2.4 that channel.ts uses.
declare module 'smtp-channel' {
  import { EventEmitter } from 'node:events';
  import type { Duplex } from 'node:stream';

  export class SMTPChannel extends EventEmitter {
    constructor(config: { timeout: 0 });
    connect(): Promise<void>;
    negotiateTLS(): Promise<void>;
    close(): Promise<void>;
    isSecure(): boolean;
    protected _createSocket(config: { socket?: Duplex }, onConnect: () => void): Duplex;
    protected _resolveCommand(command: { resolve: () => void }): void;
    protected _onReceive(chunk: Buffer): void;
  }
}
