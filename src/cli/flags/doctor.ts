import type { CommandSpec, CommonFlags } from './command-spec.js';
import { declareServerFlags, type ServerFlags } from './server.js';
import { collect } from './values.js';

export interface DoctorFlags extends CommonFlags, ServerFlags {
  domain?: string;
  dnsServer?: string[];
}

export const doctor: CommandSpec<DoctorFlags> = {
  name: 'doctor',
  summary: "Check the server, the login and your domain's records; sends no mail",
  examples: `postwire doctor
postwire doctor --domain example.com --dkim-selector mail --dkim-key mail.example.com.pem`,
  declare(command) {
    command
      .option('--domain <domain>', 'check SPF, DMARC and DKIM of the domain that you send from')
      .option('--dns-server <ip>', "for --domain, as IP or IP:PORT; repeatable (default: the system's)", collect);
    declareServerFlags(command);
  },
  load: () => import('../commands/doctor.js'),
};
