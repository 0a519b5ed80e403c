import * as core from 'postwire';
import * as bounces from 'postwire/bounces';
import * as eml from 'postwire/eml';
import * as newsletter from 'postwire/newsletter';
import * as smtp from 'postwire/smtp';
import * as verify from 'postwire/verify';
import tour from './tour.cjs';

void tour({ core, bounces, smtp, eml, newsletter, verify });
