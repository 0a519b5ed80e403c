// Sends one plain message, and prints the files and the modules of Node that this took.
const before = new Set(process.moduleLoadList);
const { Mailer } = require('postwire');

const mailer = new Mailer(JSON.parse(process.env.CHECK).options);
void mailer.send({ from: 'shop@example.com', to: 'ann@example.net', subject: 'First', text: 'Hi' }).then(() => {
  const files = Object.keys(require.cache).filter((file) => file !== __filename);
  console.log(JSON.stringify({ files, builtIn: process.moduleLoadList.filter((name) => !before.has(name)) }));
});
