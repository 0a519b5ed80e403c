export type { FailureManner, FailureOptions, FailureStage } from './failures.js';
export type { ReceivedMessage } from './received-message.js';
export { TestServer, type TestServerOptions } from './test-server.js';
