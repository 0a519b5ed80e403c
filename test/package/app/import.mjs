import * as core from 'postwire';
import * as eml from 'postwire/eml';
import * as newsletter from 'postwire/newsletter';
import * as smtp from 'postwire/smtp';
import * as verify from 'postwire/verify';
import tour from './tour.cjs';

void tour({ core, smtp, eml, newsletter, verify });
