export type { FailureManner, FailureOptions, FailureStage } from './failures.js';
export type { ReceivedMessage } from './received-messages.js';
export type { RemoteInbox } from './remote-inbox.js';
export { TestServer, type TestServerOptions } from './test-server.js';
