// Serves the unsubscribe links of send.js.
//   node examples/newsletter/unsubscribe-server.js
import { createServer } from 'node:http';
import { unsubscribeHandler } from 'postwire/newsletter';
import { addOptOut, port, secret, site } from './settings.js';

const handle = unsubscribeHandler({
  secrets: [secret],
  onUnsubscribe({ address, listId }) {
    addOptOut(address.key);
    console.log(`${address.address} has left ${listId}`);
  },
});

const server = createServer(async (request, response) => {
  try {
    const answer = await handle(new Request(new URL(request.url, site), { method: request.method }));
    response.writeHead(answer.status, Object.fromEntries(answer.headers)).end(await answer.text());
  } catch (error) {
    console.error(error);
    response.writeHead(500).end('Something went wrong. Please try again.');
  }
});
server.listen(port, '127.0.0.1', () => console.log(`Listening on http://127.0.0.1:${server.address().port}`));
