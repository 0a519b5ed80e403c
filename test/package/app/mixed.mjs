// Loads every entry point in both formats, and mixes their classes.
import assert from 'node:assert/strict';
import * as core from 'postwire';
import * as bounces from 'postwire/bounces';
import * as eml from 'postwire/eml';
import * as newsletter from 'postwire/newsletter';
import * as nodemailer from 'postwire/nodemailer';
import * as queue from 'postwire/queue';
import * as smtp from 'postwire/smtp';
import * as testing from 'postwire/testing';
import * as verify from 'postwire/verify';
import required from './required.cjs';
import tour from './tour.cjs';

const imported = { core, bounces, eml, newsletter, nodemailer, queue, smtp, testing, verify };
for (const [entry, exported] of Object.entries(imported)) {
  assert.deepEqual(Object.keys(exported).sort(), Object.keys(required[entry]).sort());
  for (const name of Object.keys(exported)) assert.equal(exported[name], required[entry][name], name);
}
assert.throws(() => new required.newsletter.Newsletter({}), core.MailError);

void tour({ ...required, core: { Mailer: core.Mailer, Email: required.core.Email } });
