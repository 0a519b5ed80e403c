// A worker in a process of its own, to be killed or frozen. It ends by itself after SIGTERM.
import { Mailer } from 'postwire';
import { QueueWorker } from 'postwire/queue';

const { server, url, options } = JSON.parse(process.argv[2]);
const mailer = new Mailer(server);
const worker = await QueueWorker.start(mailer, url, { ...options, onError: () => {} });
process.once('SIGTERM', () => void worker.close().then(() => mailer.disconnect()));
console.log('started');
