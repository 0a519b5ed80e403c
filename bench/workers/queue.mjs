// One queue worker. It reports, at each message from its parent, the CPU time that it has used.
import { Mailer } from 'postwire';
import { QueueWorker } from 'postwire/queue';
import { readTask } from '../task.mjs';

const { mailer: mailerOptions, url, unsubscribeSecret } = readTask();
const mailer = new Mailer({ ...mailerOptions, pipelining: 'eager' });
const worker = await QueueWorker.start(mailer, url, { unsubscribeSecret });
process.on('message', () => process.send(process.cpuUsage()));
process.once('disconnect', () => void worker.close().then(() => mailer.disconnect()));
process.send('started');
