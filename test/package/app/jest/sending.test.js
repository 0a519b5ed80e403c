// jest runs this with no configuration.
const required = require('../required.cjs');
const tour = require('../tour.cjs');

const { Mailer, MailError } = required.core;
const { TestServer } = required.testing;
const mail = { from: 'shop@example.com', to: 'ann@example.net', subject: 'Hello', html: '<p>Hi</p>' };

afterEach(() => jest.useRealTimers());

test('loads each lazy part', async () => {
  await expect(tour(required)).resolves.toBeUndefined();
}, 60_000);

test.each([
  ['real timers', () => {}],
  ['fake timers', () => jest.useFakeTimers()],
  ['a faked date', () => jest.useFakeTimers({ now: new Date('2001-02-03') })],
])(
  'sends to a TestServer with %s',
  async (_, setUp) => {
    setUp();
    const server = await TestServer.start();
    const mailer = new Mailer(server.options);
    await mailer.send(mail);
    expect((await server.next()).email.text.trim()).toBe('Hi');
    await mailer.disconnect();
    await server.close();
  },
  15_000,
);

// An error from Node itself is no instance of the Error that jest gives to the code under test.
test("understands Node's own errors", async () => {
  const error = await required.eml.readEml('missing.eml').catch((reason) => reason);
  expect(error).toBeInstanceOf(MailError);
  expect(error.message).toContain('there is no such file');
});
